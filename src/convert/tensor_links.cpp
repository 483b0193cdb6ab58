#include "convert/tensor_links.h"

#include <algorithm>

#include "facet/model/model.h"

namespace facet {
namespace {

// A name of Facet's, such as model.layers.3.mixer.D, in its pieces.
struct TensorPlace {
  std::string layer;  // "layers.3.", or empty outside the blocks.
  std::string local;  // "mixer.D"
  LayerOptions options;
};

constexpr std::string_view kOwnRoot = "model.";

TensorPlace place_of(const std::string& name, const ModelConfig& model) {
  constexpr std::string_view kLayers = "layers.";
  const std::string rest = name.substr(kOwnRoot.size());
  if (!rest.starts_with(kLayers)) return {.local = rest};
  const size_t end = rest.find('.', kLayers.size()) + 1;
  return {rest.substr(0, end), rest.substr(end), model.options_of(std::stoll(rest.substr(kLayers.size())))};
}

TensorRule rule_for(const Architecture& architecture, const TensorPlace& place) {
  for (const TensorRule& rule : architecture.tensors) {
    if (!rule.kind.empty() && rule.kind != place.options.kind) continue;
    if (std::ranges::count(rule.ours, place.local) != 0) return rule;
    if (rule.theirs.ends_with('.') && place.local.starts_with(rule.ours[0])) {
      return {.theirs = rule.theirs + place.local.substr(rule.ours[0].size()), .ours = {place.local}};
    }
  }
  return {.theirs = place.local, .ours = {place.local}};
}

// Calls copy(start in the whole, start in the part, count) for each run of one part's values.
template <class Copy>
void for_each_run(const TensorLink& link, size_t part, const Copy& copy) {
  int64_t before = 0;
  for (size_t i = 0; i < part; ++i) before += element_count(link.parts[i].shape) / link.turns;
  const int64_t stride = element_count(link.shape()) / link.turns;
  const int64_t run = element_count(link.parts[part].shape) / link.turns;
  for (int64_t turn = 0; turn < link.turns; ++turn) copy(turn * stride + before, turn * run, run);
}

std::vector<float> shifted(std::vector<float> values, float offset) {
  if (offset != 0) std::ranges::for_each(values, [&](float& value) { value += offset; });
  return values;
}

}  // namespace

Shape TensorLink::shape() const {
  Shape whole = parts[0].shape;
  for (size_t i = 1; i < parts.size(); ++i) whole[0] += parts[i].shape[0];
  return whole;
}

std::vector<float> TensorLink::part_of(std::vector<float> whole, size_t part) const {
  if (parts.size() == 1) return shifted(std::move(whole), offset);
  std::vector<float> values(element_count(parts[part].shape));
  for_each_run(*this, part, [&](int64_t in_whole, int64_t in_part, int64_t count) {
    std::copy_n(whole.begin() + in_whole, count, values.begin() + in_part);
  });
  return shifted(std::move(values), offset);
}

std::vector<float> TensorLink::joined(const SafetensorsReader& weights) const {
  if (parts.size() == 1) return shifted(weights.floats(parts[0].name, parts[0].shape), -offset);
  std::vector<float> whole(element_count(shape()));
  for (size_t part = 0; part < parts.size(); ++part) {
    const std::vector<float> values = weights.floats(parts[part].name, parts[part].shape);
    for_each_run(*this, part, [&](int64_t in_whole, int64_t in_part, int64_t count) {
      std::copy_n(values.begin() + in_part, count, whole.begin() + in_whole);
    });
  }
  return shifted(std::move(whole), -offset);
}

std::vector<TensorLink> link_tensors(const Architecture& architecture, const ModelConfig& model) {
  const Model built(model);
  std::map<std::string, Shape> shapes;
  for (const Parameter& parameter : built.parameters().all()) shapes[parameter.name] = parameter.shape;
  std::vector<TensorLink> links;
  for (const auto& [name, shape] : shapes) {
    if (!name.starts_with(kOwnRoot)) {
      links.push_back({name, {{name, shape}}});
      continue;
    }
    const TensorPlace place = place_of(name, model);
    const TensorRule rule = rule_for(architecture, place);
    if (rule.ours[0] != place.local) continue;
    TensorLink link{architecture.root + place.layer + rule.theirs};
    for (const std::string& local : rule.ours) {
      const std::string part = std::string(kOwnRoot) + place.layer + local;
      link.parts.push_back({part, shapes.at(part)});
    }
    if (rule.by_head) link.turns = Json::parse(place.options.json).at("heads").get<int64_t>();
    if (architecture.norms_less_one && name.ends_with("norm.weight") && !name.ends_with("o_norm.weight")) {
      link.offset = 1;
    }
    links.push_back(std::move(link));
  }
  return links;
}

}  // namespace facet
