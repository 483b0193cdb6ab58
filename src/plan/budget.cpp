#include "facet/plan/budget.h"

#include <algorithm>
#include <cmath>

#include "facet/core/error.h"

namespace facet {

Budget own_budget(const Config& config, FlopConvention convention) {
  const Model model(config.model);
  return {.name = config.name,
          .ffn_width = config.model.ffn_width,
          .context = config.train.context,
          .parameters = model.parameters().non_embedding_count(),
          .flops_per_token = flops_per_token(model, config.train.context, convention),
          .steps = config.train.steps,
          .tokens = config.train.steps * config.train.batch_tokens,
          .counted = pairs_counted(model, config.train.context)};
}

Budget budget_within(const Config& config, double flops, FlopConvention convention) {
  Budget budget = own_budget(config, convention);
  // The margin keeps a rounding error from costing the reference itself a step when its tokens divide evenly.
  const double steps = flops / budget.flops_per_token / static_cast<double>(config.train.batch_tokens) * (1 + 1e-14);
  if (steps < 1 || steps > kMaxSteps) {
    throw InputError(
        "the budget gives {} {:.3g} steps of {} tokens, where 1 to {} are possible; change the tokens or "
        "train.batch_tokens",
        config.name, steps, config.train.batch_tokens, kMaxSteps);
  }
  budget.steps = static_cast<int64_t>(steps);
  budget.tokens = budget.steps * config.train.batch_tokens;
  return budget;
}

int64_t matching_ffn_width(const ModelConfig& config, int64_t parameters, int64_t multiple) {
  if (config.ffn_width == 0) return 0;
  const int64_t per_unit = 3 * config.d_model * config.n_layers;
  const int64_t others = Model(config).parameters().non_embedding_count() - per_unit * config.ffn_width;
  const double multiples = static_cast<double>(parameters - others) / static_cast<double>(per_unit * multiple);
  return multiple * std::max<int64_t>(std::llround(multiples), 1);
}

}  // namespace facet
