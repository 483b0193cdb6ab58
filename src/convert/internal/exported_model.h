#pragma once

#include <filesystem>
#include <string>

#include "config/internal/document.h"
#include "facet/core/safetensors.h"

namespace facet {

struct Architecture;

// A Facet model as one of the architectures that transformers loads.
class ExportedModel {
 public:
  // With `native`, the plainest of transformers' own that computes the same, and otherwise Facet's. Throws InputError,
  // which names the options in the way.
  ExportedModel(const ModelConfig& model, bool native);

  const std::string& model_class() const;
  // The keys of config.json that describe a native architecture.
  const Json& native_config() const { return config_; }
  // From Facet's tensors, one at a time.
  void write_weights(const SafetensorsReader& weights, const std::filesystem::path& path) const;

 private:
  ModelConfig model_;
  const Architecture* architecture_;
  Json config_;
};

}  // namespace facet
