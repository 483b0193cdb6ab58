#pragma once

#include <cstdint>
#include <string>

#include "facet/plan/flops.h"

namespace facet {

// What a config costs, and how long it may train.
struct Budget {
  std::string name;
  int64_t ffn_width = 0;
  int64_t context = 0;
  int64_t parameters = 0;  // Without embeddings.
  double flops_per_token = 0;
  int64_t steps = 0;
  int64_t tokens = 0;
  std::string counted;  // See pairs_counted.
};

// A config's cost at its own context, with the steps that it asks for.
Budget own_budget(const Config& config, FlopConvention convention);

// The same with the most whole steps that fit in `flops`. Throws InputError if none does.
Budget budget_within(const Config& config, double flops, FlopConvention convention);

inline constexpr int64_t kWidthMultiple = 64;

// The multiple of `multiple` that, as SwiGLU width, brings a model nearest to `parameters` without embeddings.
int64_t matching_ffn_width(const ModelConfig& config, int64_t parameters, int64_t multiple = kWidthMultiple);

}  // namespace facet
