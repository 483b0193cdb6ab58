#include "train/tensor_names.h"

#include <fmt/format.h>
#include <fmt/ranges.h>
#include <fnmatch.h>

#include <charconv>
#include <map>

namespace facet {
namespace {

constexpr std::string_view kLayersPrefix = "model.layers.";

using LayerSet = std::set<int64_t>;

// What follows the layer's number, with the layers that have it. A name outside the layers has none.
using LayersByName = std::set<std::pair<std::string, LayerSet>>;

LayersByName split_off_layers(const TensorNames& names) {
  LayersByName split;
  std::map<std::string, LayerSet> inside;
  for (const std::string& name : names) {
    if (const std::string prefix = layer_prefix(name); prefix.empty()) {
      split.emplace(name, LayerSet{});
    } else {
      inside[name.substr(prefix.size())].insert(std::stoll(prefix.substr(kLayersPrefix.size())));
    }
  }
  split.insert(inside.begin(), inside.end());
  return split;
}

std::string describe_layer_set(const LayerSet& layers) {
  std::vector<std::string> runs;
  for (const int64_t first : layers) {
    if (layers.contains(first - 1)) continue;
    int64_t last = first;
    while (layers.contains(last + 1)) ++last;
    runs.push_back(first == last ? std::to_string(first) : fmt::format("{}-{}", first, last));
  }
  return fmt::format("layer{} {}", layers.size() > 1 ? "s" : "", fmt::join(runs, ", "));
}

}  // namespace

bool glob_matches(const std::string& glob, const std::string& name) {
  return fnmatch(glob.c_str(), name.c_str(), FNM_EXTMATCH) == 0;
}

std::string layer_prefix(const std::string& name) {
  if (!name.starts_with(kLayersPrefix)) return "";
  uint32_t layer = 0;
  std::from_chars(name.data() + kLayersPrefix.size(), name.data() + name.size(), layer);
  const std::string prefix = fmt::format("{}{}.", kLayersPrefix, layer);
  return name.starts_with(prefix) ? prefix : "";
}

std::vector<std::string> describe_tensors(const TensorNames& names) {
  std::map<LayerSet, std::vector<std::string>> groups;
  for (const auto& [name, layers] : split_off_layers(names)) groups[layers].push_back(name);
  std::vector<std::string> lines;
  lines.reserve(groups.size());
  for (const auto& [layers, members] : groups) {
    lines.push_back(
        fmt::format("{}{}", layers.empty() ? "" : describe_layer_set(layers) + ": ", fmt::join(members, ", ")));
  }
  return lines;
}

std::vector<std::string> merge_layers(const TensorNames& patterns) {
  std::vector<std::string> globs;
  for (const auto& [name, layers] : split_off_layers(patterns)) {
    const std::string numbers = fmt::format("{}", fmt::join(layers, "|"));
    globs.push_back(layers.empty() ? name
                                   : fmt::format("{}{}.{}", kLayersPrefix,
                                                 layers.size() > 1 ? "@(" + numbers + ")" : numbers, name));
  }
  return globs;
}

}  // namespace facet
