// The section "model": its sizes, a section for each kind of mixer, the variants of those, and the layout.

#include "config/model.h"

#include <fmt/ranges.h>

#include <cctype>

namespace facet {
namespace {

constexpr size_t kMaxVariantName = 64;

template <class Map>
std::vector<std::string> names_in(const Map& map) {
  std::vector<std::string> names;
  names.reserve(map.size());
  for (const auto& entry : map) names.push_back(entry.first);
  return names;
}

// `resolved` finds the section's part of the resolved config, which moves as keys are added.
void read_layer(const std::string& name, const std::string& kind, Section section, const MixerKinds& kinds,
                const std::function<Json()>& resolved, ModelConfig& model) {
  model.mixers[name] = kinds.at(kind)(section);
  // A program's own mixer may already have a key of this name, and then keeps it.
  const int64_t taps = resolved().contains("input_conv") ? 0 : section.count("input_conv", 0, 0, 64);
  Json options = resolved();
  if (name != kind) options.erase("kind");
  model.options[name] = {kind, taps, options.dump(-1, ' ', false, Json::error_handler_t::replace)};
}

void check_variant_name(const std::string& name, Section& variants, const MixerKinds& kinds) {
  const auto plain = [](unsigned char c) { return std::isalnum(c) != 0 || c == '_' || c == '-'; };
  variants.pass_on(name);
  if (name.empty() || name.size() > kMaxVariantName || !std::ranges::all_of(name, plain)) {
    variants.fail(name, fmt::format("give it a name of 1 to {} letters, digits, _ or -", kMaxVariantName));
  }
  if (kinds.contains(name)) variants.fail(name, fmt::format("that is a kind's name; rename it, or set model.{}", name));
}

void read_variants(Section::State& state, Section variants, const MixerKinds& kinds, ModelConfig& model) {
  const Json* given = state.given({"model"}, "variants");
  if (given == nullptr) return;
  for (const auto& item : given->items()) {
    const std::string& name = item.key();
    check_variant_name(name, variants, kinds);
    Section section = variants.child(name);
    if (!section.has("kind")) {
      variants.pass_on(name);
      variants.fail(name, fmt::format("it needs the key \"kind\", one of {}", fmt::join(names_in(kinds), ", ")));
    }
    const std::string kind = section.choice("kind", "", names_in(kinds));
    state.bases[{"model", "variants", name}] = {"model", kind};
    read_layer(name, kind, section, kinds, [&] { return state.resolved["model"]["variants"][name]; }, model);
  }
}

}  // namespace

// The limits are far past any real model. They keep every product of sizes inside 64 bits.
ModelConfig read_model(Section::State& state, Section section, const MixerKinds& kinds) {
  ModelConfig model{.vocab_size = section.count("vocab_size", 32000, 1, 1 << 24),
                    .d_model = section.count("d_model", 1024, 1, 1 << 18),
                    .n_layers = section.count("n_layers", 24, 1, 1 << 10),
                    .ffn_width = section.count("ffn_width", 3520, 0, 1 << 22),
                    .norm_eps = section.number("norm_eps", 1e-6, {.low = 1e-30, .high = 1}),
                    .tie_embeddings = section.flag("tie_embeddings", true),
                    .layout = section.texts("layout", {"kda", "kda", "kda", "linsimp"})};
  for (const std::string& kind : names_in(kinds)) {
    read_layer(kind, kind, section.child(kind), kinds, [&] { return state.resolved["model"][kind]; }, model);
  }
  read_variants(state, section.child("variants"), kinds, model);
  const std::string listing =
      fmt::format("it must be a list such as [\"kda\", \"linsimp\"], of {}", fmt::join(names_in(model.mixers), ", "));
  if (model.layout.empty()) section.fail("layout", listing);
  for (const std::string& name : model.layout) {
    if (!model.mixers.contains(name))
      section.fail("layout", fmt::format("there is no mixer {:.80}: {}", name, listing));
  }
  return model;
}

void drop_unused_kinds(Section::State& state, const ModelConfig& model, const MixerKinds& kinds) {
  for (const std::string& kind : names_in(kinds)) {
    const auto varies_it = [&](const auto& entry) { return entry.first != kind && entry.second.kind == kind; };
    if (std::ranges::count(kBuiltInMixers, kind) == 0 && std::ranges::count(model.layout, kind) == 0 &&
        std::ranges::none_of(model.options, varies_it) && state.given({"model"}, kind) == nullptr) {
      state.resolved["model"].erase(kind);
    }
  }
}

}  // namespace facet
