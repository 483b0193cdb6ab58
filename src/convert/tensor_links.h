#pragma once

#include <string>
#include <vector>

#include "convert/architectures.h"
#include "facet/core/safetensors.h"

namespace facet {

inline constexpr const char* kEmbeddingTensor = "model.embed_tokens.weight";
inline constexpr const char* kHeadTensor = "lm_head.weight";

// One of transformers' tensors, and the tensors of Facet's that it is made of.
struct TensorLink {
  std::string name;
  std::vector<SafetensorsWriter::Entry> parts;
  int64_t turns = 1;  // In each, every part gives an equal share of its rows.
  float offset = 0;   // Facet's value less theirs.

  Shape shape() const;
  std::vector<float> part_of(std::vector<float> whole, size_t part) const;
  std::vector<float> joined(const SafetensorsReader& weights) const;
};

// The model must have the architecture.
std::vector<TensorLink> link_tensors(const Architecture& architecture, const ModelConfig& model);

}  // namespace facet
