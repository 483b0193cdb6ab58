#pragma once

#include <string>
#include <vector>

#include "config/internal/document.h"

namespace facet {

// A key of transformers' config that holds the same value as one of Facet's.
struct KeyRule {
  std::string theirs;
  std::string ours;  // Dotted, under "model".
  Json fallback;     // What transformers takes without the key. Null if it follows from others.
};

// One of their tensors, and those of Facet's whose rows it joins. Names start after the layer's number or the root.
// A name that ends in a dot renames a whole module. A tensor without a rule keeps its name.
struct TensorRule {
  std::string kind;  // The mixer whose layers it is for, or empty for all.
  std::string theirs;
  std::vector<std::string> ours;
  bool by_head = false;  // The parts take turns, a head at a time.
};

// How a config tells which layers are which.
enum class LayerScheme { kAttention, kOneWindow, kLateWindows, kDeltaIntervals, kMamba2 };

// One of transformers' architectures in Facet's terms. Import reads it from left to right, and export the other way.
struct Architecture {
  std::string name;
  std::string model_type;
  std::string model_class;
  LayerScheme layers = LayerScheme::kAttention;
  std::vector<KeyRule> keys;
  Json required = Json::object();  // Their keys that Facet implements at this value alone.
  Json implied = Json::object();   // Facet's dotted keys that the architecture fixes.
  std::string root = "model.";
  std::vector<TensorRule> tensors;  // The first rule that fits applies.
  bool norms_less_one = false;      // It stores w - 1 for every norm but the recurrent mixer's.
};

// The plainest first.
const std::vector<Architecture>& architectures();

// Facet's ordinary export, whose tensors keep their names.
const Architecture& own_architecture();

}  // namespace facet
