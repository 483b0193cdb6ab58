#pragma once

#include <filesystem>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "facet/core/safetensors.h"

namespace facet {

// The tensors of a model's folder, in model.safetensors or in shards. One file is mapped at a time.
class StoredWeights {
 public:
  explicit StoredWeights(const std::filesystem::path& folder);  // Throws InputError.

  // Each tensor's file.
  const std::map<std::string, std::filesystem::path>& files() const { return files_; }

  // Valid until the next call.
  const SafetensorsReader& reader_of(const std::string& name);

 private:
  std::map<std::string, std::filesystem::path> files_;
  std::optional<SafetensorsReader> open_;
};

}  // namespace facet
