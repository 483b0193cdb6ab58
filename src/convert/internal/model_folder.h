#pragma once

#include <filesystem>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "facet/config/config.h"
#include "facet/core/safetensors.h"

namespace facet {

// Whether it has weights under one of the names that transformers looks for.
bool holds_safetensors(const std::filesystem::path& folder);

// Whether `path` is meant as a transformers model, sound or not: a folder whose config.json is not a Facet config.
bool is_model_folder(const std::filesystem::path& path);

// A transformers model's folder, or one of Facet's exports, seen as a Facet model. It is for one thread.
class ModelFolder {
 public:
  // Checks the config, and every tensor's name, shape and type. Throws InputError.
  explicit ModelFolder(const std::filesystem::path& path);
  ModelFolder(ModelFolder&&) noexcept;
  ~ModelFolder();

  const std::string& model_type() const;
  // The model and its context. Every other key is at its default.
  const Config& config() const;
  // By Facet's names: exactly the tensors of config().model.
  const std::map<std::string, Shape>& shapes() const;
  // Reads one of those.
  std::vector<float> floats(const std::string& name) const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace facet
