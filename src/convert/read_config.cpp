#include "convert/read_config.h"

#include <fmt/ranges.h>

#include <cmath>

#include "convert/internal/export_version.h"
#include "convert/python_json.h"
#include "facet/core/error.h"
#include "facet/model/mixer.h"

namespace facet {
namespace {

// A config's keys, with the place of each for errors.
class TheirKeys {
 public:
  TheirKeys(Json values, std::string place) : values_(std::move(values)), place_(std::move(place)) {}

  const Json& operator[](const std::string& key) const { return member(values_, key); }
  bool has(const std::string& key) const { return values_.contains(key); }
  void set(const std::string& key, const Json& value) { values_[key] = value; }

  TheirKeys child(const std::string& key) const {
    if (!(*this)[key].is_object()) fail(key, "it must be an object");
    return {(*this)[key], place_ + key + "."};
  }

  int64_t count(const std::string& key, int64_t fallback, int64_t low = 1, int64_t high = 1 << 24) const {
    const Json& value = (*this)[key];
    if (value.is_null()) return fallback;
    if (!value.is_number_integer() || value < low || value > high) {
      fail(key, fmt::format("it must be a whole number from {} to {}", low, high));
    }
    return value.get<int64_t>();
  }

  void require(const std::string& key, const Json& value) const {
    if ((*this)[key].is_null() || (*this)[key] == value) return;
    fail(key, fmt::format("Facet implements only {}, so use a model that has that", value.dump()));
  }

  [[noreturn]] void fail(const std::string& key, std::string_view why) const {
    throw InputError("{}{} is {}: {}", place_, key, has(key) ? show_json((*this)[key]) : "missing", why);
  }

 private:
  Json values_;
  std::string place_;
};

void refuse_other_families(const TheirKeys& keys) {
  for (const char* key : {"num_experts", "num_local_experts", "n_routed_experts"}) {
    if (!keys[key].is_null() && keys[key] != 0) keys.fail(key, "Facet has no mixture of experts; use a dense model");
  }
  for (const char* key : {"quantization_config", "quantization"}) {
    if (!keys[key].is_null()) keys.fail(key, "Facet reads no quantised weights; use the model that this was made from");
  }
}

const Architecture& architecture_of(const TheirKeys& keys) {
  std::vector<std::string> known;
  for (const Architecture& architecture : architectures()) {
    if (keys["model_type"] == architecture.model_type) return architecture;
    known.push_back(architecture.model_type);
  }
  keys.fail("model_type", fmt::format("Facet imports {} and its own exports", fmt::join(known, ", ")));
}

// transformers 5 keeps in rope_parameters what version 4 has at the top and in rope_scaling.
void lift_rope_keys(TheirKeys& keys) {
  for (const char* name : {"rope_parameters", "rope_scaling"}) {
    if (keys[name].is_null()) continue;
    const TheirKeys rope = keys.child(name);
    for (const char* key : {"rope_type", "type"}) rope.require(key, "default");
    if (rope.has(kFullLayer) || rope.has(kSlidingLayer)) keys.fail(name, "Facet imports one RoPE for all layers");
    for (const char* key : {"rope_theta", "partial_rotary_factor"}) {
      if (!rope[key].is_null()) keys.set(key, rope[key]);
    }
  }
}

void check_arithmetic(const Architecture& architecture, TheirKeys& keys) {
  if (keys["hidden_act"] == "swish") keys.set("hidden_act", "silu");
  for (const auto& item : architecture.required.items()) keys.require(item.key(), item.value());
  if (architecture.layers == LayerScheme::kMamba2) {
    const Json& limit = keys["time_step_limit"];
    if (!limit.is_null() && limit != Json::parse(R"([0, {"__float__": "Infinity"}])")) {
      keys.fail("time_step_limit", "Facet does not clamp the time step, so use a model with [0, Infinity]");
    }
    return;
  }
  lift_rope_keys(keys);
  keys.require("rope_interleaved", false);
  keys.require("is_causal", true);
  if (std::ranges::count(architecture.keys, "partial_rotary_factor", &KeyRule::theirs) == 0) {
    keys.require("partial_rotary_factor", 1);
  }
}

// 0 for none.
int64_t window_of(LayerScheme scheme, const TheirKeys& keys) {
  const bool used =
      scheme == LayerScheme::kOneWindow || (scheme == LayerScheme::kLateWindows && keys["use_sliding_window"] == true);
  return used ? keys.count("sliding_window", keys.has("sliding_window") ? 0 : 4096) : 0;
}

std::string layer_type_of(LayerScheme scheme, const TheirKeys& keys, int64_t layer, int64_t layers) {
  const bool windowed = window_of(scheme, keys) > 0;
  const bool hybrid = scheme == LayerScheme::kDeltaIntervals;
  if (const Json& types = keys["layer_types"]; !types.is_null()) {
    if (!types.is_array() || std::ssize(types) != layers) {
      keys.fail("layer_types", fmt::format("it must list num_hidden_layers ({}) types", layers));
    }
    const Json& type = types[layer];
    if (type == kFullLayer || (windowed && type == kSlidingLayer) || (hybrid && type == kLinearLayer)) {
      return type.get<std::string>();
    }
    keys.fail("layer_types", fmt::format("with its other keys, this model can have no {} layer", show_json(type)));
  }
  if (hybrid) return (layer + 1) % keys.count("full_attention_interval", 4) == 0 ? kFullLayer : kLinearLayer;
  const int64_t first = scheme == LayerScheme::kLateWindows ? keys.count("max_window_layers", 28, 0) : 0;
  return windowed && layer >= first ? kSlidingLayer : kFullLayer;
}

std::vector<std::string> shortest_period(std::vector<std::string> layout) {
  int64_t period = 1;
  while (std::ssize(layout) % period != 0 || !std::equal(layout.begin() + period, layout.end(), layout.begin())) {
    ++period;
  }
  layout.resize(period);
  return layout;
}

void add_layout(LayerScheme scheme, const TheirKeys& keys, Json& model) {
  if (scheme == LayerScheme::kMamba2) {
    model["layout"] = Json::array({"mamba2"});
    return;
  }
  const int64_t layers = keys.count("num_hidden_layers", 1, 1, 1 << 10);
  std::vector<std::string> layout;
  for (int64_t layer = 0; layer < layers; ++layer) {
    const std::string type = layer_type_of(scheme, keys, layer, layers);
    layout.emplace_back(type == kFullLayer ? "attention" : type == kSlidingLayer ? "local" : "gated_deltanet");
  }
  const int64_t local = std::ranges::count(layout, "local");
  if (local == layers) {
    model["attention"]["window"] = window_of(scheme, keys);
    layout = {"attention"};
  } else if (local > 0) {
    model["variants"]["local"] = {{"kind", "attention"}, {"window", window_of(scheme, keys)}};
  }
  model["layout"] = shortest_period(layout);
}

// transformers rounds the number of turned channels down, and Facet to the nearest.
void check_turned_channels(const TheirKeys& keys) {
  if (!keys["partial_rotary_factor"].is_number()) return;
  const double turned = keys["partial_rotary_factor"].get<double>() * keys["head_dim"].get<double>();
  if (std::floor(turned) != std::rint(turned))
    keys.fail("partial_rotary_factor", "it must turn whole pairs of channels");
}

Json native_model(const Architecture& architecture, TheirKeys& keys) {
  check_arithmetic(architecture, keys);
  for (const KeyRule& rule : architecture.keys) {
    if (!keys.has(rule.theirs)) keys.set(rule.theirs, rule.fallback);
  }
  if (architecture.layers != LayerScheme::kMamba2) {
    const int64_t heads = keys.count("num_attention_heads", 1);
    keys.set("num_key_value_heads", keys.count("num_key_value_heads", heads));
    keys.set("head_dim", keys.count("head_dim", keys.count("hidden_size", 1) / heads));
    check_turned_channels(keys);
  }
  Json model = Json::object();
  for (const KeyRule& rule : architecture.keys) {
    const Json& value = keys[rule.theirs];
    if (!value.is_number() && !value.is_boolean()) keys.fail(rule.theirs, "it must be a number, true or false");
    model[pointer_to(rule.ours)] = value;
  }
  for (const auto& item : architecture.implied.items()) model[pointer_to(item.key())] = item.value();
  add_layout(architecture.layers, keys, model);
  return model;
}

Json own_document(const TheirKeys& keys) {
  if (keys.count("facet_export_version", 1) > kExportVersion) {
    keys.fail("facet_export_version", fmt::format("this build reads up to {}; use a newer Facet", kExportVersion));
  }
  const TheirKeys model = keys.child("facet");
  Json document{{"model", keys["facet"]}};
  // Resizing the vocabulary changes only transformers' key.
  document["model"]["vocab_size"] = keys.count("vocab_size", model.count("vocab_size", 32000));
  if (!keys["document_token"].is_null()) {
    document["data"]["document_token"] = keys.count("document_token", 0, 0);
    document["train"]["mask_documents"] = true;
  }
  return document;
}

void add_context(const TheirKeys& keys, Json& document) {
  const int64_t context = keys.count("max_position_embeddings", 2048);
  document["train"]["context"] = context;
  document["train"]["batch_tokens"] = std::max<int64_t>(524288 / context, 1) * context;
}

// An error about one of Facet's keys also names the key that it came from.
Config parse_translation(const Json& document, const Architecture& architecture, const TheirKeys& keys,
                         const std::string& source) try {
  return parse_config(document.dump(), source, {}, mixer_kinds());
} catch (const InputError& error) {
  const std::string_view message = error.what();
  for (const KeyRule& rule : architecture.keys) {
    const size_t start = message.find("model." + rule.ours + " ");
    if (start != std::string_view::npos) keys.fail(rule.theirs, fmt::format("in Facet, {}", message.substr(start)));
  }
  throw;
}

}  // namespace

Json::json_pointer pointer_to(std::string key) {
  std::ranges::replace(key, '.', '/');
  return Json::json_pointer("/" + key);
}

TranslatedConfig translate_config(const Json& theirs, const std::string& source) {
  const TheirKeys top(theirs, source + ": ");
  refuse_other_families(top);
  TheirKeys keys = top;
  if (top["text_config"].is_object()) refuse_other_families(top.child("text_config"));
  if (top["model_type"] == "qwen3_5") {
    keys = top.child("text_config");
    keys.set("model_type", "qwen3_5_text");
    if (top["tie_word_embeddings"] == true) keys.set("tie_word_embeddings", true);
  }
  const bool own = keys["model_type"] == own_architecture().model_type;
  const Architecture& architecture = own ? own_architecture() : architecture_of(keys);
  Json document = own ? own_document(keys) : Json{{"model", native_model(architecture, keys)}};
  add_context(keys, document);
  return {&architecture, parse_translation(document, architecture, keys, source)};
}

}  // namespace facet
