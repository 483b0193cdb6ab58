#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "facet/model/model.h"

namespace facet {

enum class FlopConvention {
  kAppendix,  // The paper's: three times its estimate of the forward pass.
  kExecuted,  // The products that Facet's kernels perform, without block recomputation.
  // Those of the first kernels, for a study that was planned with them. Its name is that of kExecuted.
  kFirstExecuted,
};

// As flags and files spell them.
const std::vector<std::string>& flop_convention_names();
const std::string& name_of(FlopConvention convention);
FlopConvention flop_convention_named(const std::string& name);  // Throws InputError.

// Training FLOPs per token.
double flops_per_token(const Model& model, int64_t context, FlopConvention convention);

// The executed FLOPs per token of one layer's mixer, with its projections.
double mixer_flops_per_token(const Model& model, int64_t layer, int64_t context);

// Which pairs of tokens those counts cover, in words. Empty where a reader would not wonder.
std::string pairs_counted(const Model& model, int64_t context);

}  // namespace facet
