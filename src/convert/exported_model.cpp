// A config is written from the table of architectures and then read back as import would. It fits if every layer
// comes back with the options that it had, so an option that the table does not know is never dropped in silence.

#include "convert/internal/exported_model.h"

#include <fmt/ranges.h>

#include <optional>

#include "convert/read_config.h"
#include "convert/tensor_links.h"
#include "facet/core/error.h"

namespace facet {
namespace {

using Obstacles = std::vector<std::string>;

bool has_kind(const Architecture& architecture, const std::string& kind) {
  return std::ranges::any_of(architecture.keys, [&](const KeyRule& rule) { return rule.ours.starts_with(kind + "."); });
}

// The section "model", with the options of each kind's first layer, which may be a variant.
Json used_settings(const ModelConfig& model) {
  Json settings{{"vocab_size", model.vocab_size}, {"d_model", model.d_model},
                {"n_layers", model.n_layers},     {"ffn_width", model.ffn_width},
                {"norm_eps", model.norm_eps},     {"tie_embeddings", model.tie_embeddings}};
  for (int64_t layer = 0; layer < model.n_layers; ++layer) {
    const LayerOptions options = model.options_of(layer);
    settings.emplace(options.kind, Json::parse(options.json));
  }
  return settings;
}

void write_layer_keys(LayerScheme scheme, const ModelConfig& model, Json& config) {
  Json types = Json::array();
  Json window;
  int64_t before_window = model.n_layers;
  for (int64_t layer = 0; layer < model.n_layers; ++layer) {
    const LayerOptions options = model.options_of(layer);
    const Json own = Json::parse(options.json).value("window", Json());
    const bool slides = own.is_number() && scheme != LayerScheme::kDeltaIntervals;
    types.push_back(options.kind != "attention" ? kLinearLayer : slides ? kSlidingLayer : kFullLayer);
    if (slides && window.is_null()) {
      window = own;
      before_window = layer;
    }
  }
  if (scheme == LayerScheme::kOneWindow || scheme == LayerScheme::kLateWindows) config["sliding_window"] = window;
  if (scheme == LayerScheme::kLateWindows) {
    config["use_sliding_window"] = !window.is_null();
    config["max_window_layers"] = before_window;
  }
  if (scheme == LayerScheme::kLateWindows || scheme == LayerScheme::kDeltaIntervals) config["layer_types"] = types;
}

Json config_as(const Architecture& architecture, const ModelConfig& model) {
  const Json settings = used_settings(model);
  Json config{{"model_type", architecture.model_type}, {"architectures", Json::array({architecture.model_class})}};
  for (const KeyRule& rule : architecture.keys) {
    const auto place = pointer_to(rule.ours);
    config[rule.theirs] = settings.contains(place) ? settings.at(place) : rule.fallback;
  }
  config.update(architecture.required);
  write_layer_keys(architecture.layers, model, config);
  if (architecture.layers == LayerScheme::kMamba2) {
    config["expand"] = config["num_heads"].get<int64_t>() * config["head_dim"].get<int64_t>() / model.d_model;
  }
  return config;
}

// What Facet could read back, but transformers would not build.
Obstacles unbuildable(const Architecture& architecture, const ModelConfig& model, const Json& config) {
  const auto count = [&](const char* key) { return config.at(key).get<int64_t>(); };
  if (architecture.layers == LayerScheme::kMamba2) {
    const int64_t width = count("num_heads") * count("head_dim");
    if (width % model.d_model == 0) return {};
    return {fmt::format("model.mamba2.heads times head_dim is {}, and not a multiple of model.d_model", width)};
  }
  if (model.ffn_width == 0) return {"model.ffn_width is 0, and not a width"};
  if (config.value("partial_rotary_factor", 1.0) == 0) return {"model.attention.rope_fraction is 0, and not above it"};
  if (architecture.layers == LayerScheme::kAttention && model.d_model % count("num_attention_heads") != 0) {
    return {"model.attention.heads does not divide model.d_model"};
  }
  return {};
}

Obstacles obstacles_to(const Architecture& architecture, const ModelConfig& model, const Json& config) {
  Obstacles found = unbuildable(architecture, model, config);
  ModelConfig back;
  try {
    back = translate_config(config, "its config").config.model;
  } catch (const InputError& error) {
    found.emplace_back(error.what());
    return found;
  }
  const auto compare = [&](const std::string& key, const Json& ours, const Json& theirs) {
    const std::string text = fmt::format("model.{} is {}, and not {}", key, show_json(ours), show_json(theirs));
    if (ours != theirs && std::ranges::count(found, text) == 0) found.push_back(text);
  };
  compare("ffn_width", model.ffn_width, back.ffn_width);
  for (int64_t layer = 0; layer < model.n_layers; ++layer) {
    const LayerOptions options = model.options_of(layer);
    const std::string& name = model.kind_of(layer);
    const Json ours = Json::parse(options.json);
    const Json theirs = Json::parse(back.options_of(layer).json);
    for (const auto& item : ours.items()) {
      compare(fmt::format("{}{}.{}", name == options.kind ? "" : "variants.", name, item.key()), item.value(),
              theirs.value(item.key(), Json()));
    }
  }
  return found;
}

[[noreturn]] void refuse_native(const std::string& why) {
  throw InputError("{}; leave out --native, and the export brings its own code", why);
}

}  // namespace

ExportedModel::ExportedModel(const ModelConfig& model, bool native)
    : model_(model), architecture_(&own_architecture()) {
  if (!native) return;
  std::vector<std::string> kinds;
  for (int64_t layer = 0; layer < model.n_layers; ++layer) {
    const std::string kind = model.options_of(layer).kind;
    if (std::ranges::count(kinds, kind) == 0) kinds.push_back(kind);
  }
  std::optional<Obstacles> fewest;
  for (const Architecture& architecture : architectures()) {
    if (!std::ranges::all_of(kinds, [&](const std::string& kind) { return has_kind(architecture, kind); })) continue;
    Json config = config_as(architecture, model);
    Obstacles found = obstacles_to(architecture, model, config);
    if (fewest && fewest->size() <= found.size()) continue;
    fewest = std::move(found);
    architecture_ = &architecture;
    config_ = std::move(config);
  }
  if (!fewest) {
    refuse_native(fmt::format("model.layout has layers of {}, which is none of transformers' architectures",
                              fmt::join(kinds, " and ")));
  }
  if (!fewest->empty()) {
    refuse_native(fmt::format("the nearest of transformers' architectures is {}, but {}", architecture_->name,
                              fmt::join(*fewest, "; ")));
  }
}

const std::string& ExportedModel::model_class() const { return architecture_->model_class; }

void ExportedModel::write_weights(const SafetensorsReader& weights, const std::filesystem::path& path) const {
  const std::vector<TensorLink> links = link_tensors(*architecture_, model_);
  std::vector<SafetensorsWriter::Entry> entries;
  entries.reserve(links.size());
  for (const TensorLink& link : links) entries.push_back({link.name, link.shape()});
  SafetensorsWriter out(path, entries, {{"format", "pt"}});
  for (const TensorLink& link : links) out.append(link.joined(weights));
  out.commit();
}

}  // namespace facet
