#pragma once

#include <cstdint>

#include "facet/model/model.h"

namespace facet {

enum class FlopConvention {
  kAppendix,  // The paper's: three times its estimate of the forward pass.
  kExecuted,  // The products that Facet's kernels perform, without block recomputation.
};

// Training FLOPs per token.
double flops_per_token(const Model& model, int64_t context, FlopConvention convention);

// The executed FLOPs per token of one layer's mixer, with its projections.
double mixer_flops_per_token(const Model& model, int64_t layer, int64_t context);

}  // namespace facet
