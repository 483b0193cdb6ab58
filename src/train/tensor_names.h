#pragma once

// Sets of tensor names, put briefly. The layers of a model repeat a few names many times.

#include <set>
#include <string>
#include <vector>

namespace facet {

using TensorNames = std::set<std::string>;

// A shell's glob, with the extended forms such as @(3|7) and !(q_proj.*). `*` also matches dots.
bool glob_matches(const std::string& glob, const std::string& name);

// "model.layers.3." for a tensor of that layer, and "" for one outside the layers.
std::string layer_prefix(const std::string& name);

// Lines such as "layers 0-2, 4: mixer.k_proj.weight, mixer.v_proj.weight".
std::vector<std::string> describe_tensors(const TensorNames& names);

// Globs that match what `patterns` do, with those that differ in their layer alone made one.
std::vector<std::string> merge_layers(const TensorNames& patterns);

}  // namespace facet
