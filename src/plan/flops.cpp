#include "facet/plan/flops.h"

#include <fmt/ranges.h>

#include <algorithm>
#include <set>

#include "facet/core/error.h"

namespace facet {

const std::vector<std::string>& flop_convention_names() {
  static const std::vector<std::string> kNames{"appendix", "executed"};
  return kNames;
}

const std::string& name_of(FlopConvention convention) {
  return flop_convention_names()[convention == FlopConvention::kAppendix ? 0 : 1];
}

FlopConvention flop_convention_named(const std::string& name) {
  const std::vector<std::string>& names = flop_convention_names();
  const auto found = std::ranges::find(names, name);
  if (found == names.end()) throw InputError("there is no FLOP convention \"{}\"", name);
  return static_cast<FlopConvention>(found - names.begin());
}

double flops_per_token(const Model& model, int64_t context, FlopConvention convention) {
  // Each matrix is one multiply-add per weight forward and two backward. The embedding counts as the head only.
  double weights = static_cast<double>(model.config().vocab_size * model.config().d_model);
  for (const Parameter& parameter : model.parameters().all()) {
    if (parameter.role == Role::kMatrix && !parameter.embedding) weights += static_cast<double>(parameter.size());
  }
  double flops = 6 * weights;
  for (int64_t layer = 0; layer < model.config().n_layers; ++layer) {
    const MixerFlops mixer = model.mixer(layer).flops(context);
    flops += convention == FlopConvention::kAppendix ? 3 * mixer.appendix_forward : mixer.executed;
    if (convention == FlopConvention::kFirstExecuted) flops += mixer.spared;
  }
  return flops;
}

std::string pairs_counted(const Model& model, int64_t context) {
  std::set<std::string> notes;
  for (int64_t layer = 0; layer < model.config().n_layers; ++layer)
    notes.insert(model.mixer(layer).flops(context).counted);
  if (model.config().mask_documents) notes.insert("pairs across documents count, although they are masked");
  notes.erase("");
  return fmt::format("{}", fmt::join(notes, "; "));
}

double mixer_flops_per_token(const Model& model, int64_t layer, int64_t context) {
  const std::string prefix = "model.layers." + std::to_string(layer) + ".mixer.";
  double flops = model.mixer(layer).flops(context).executed;
  for (const Parameter& parameter : model.parameters().all()) {
    if (parameter.role != Role::kMatrix || !parameter.name.starts_with(prefix)) continue;
    flops += 6 * static_cast<double>(parameter.size());
  }
  return flops;
}

}  // namespace facet
