#pragma once

// The elementwise parts of Muon, on fp32 vectors. Its products are ops::Matmul. The conventions are in dense.h.
//
// `stats` and `clip` are as AdamW takes them: if either of stats is not finite, nothing is written. An element's
// result does not depend on where the vector starts or ends.

#include "facet/core/tensor.h"

namespace facet::ops {

// Nesterov momentum. With g the clipped gradient:
//   m = momentum m + (1 - momentum) g,  then  grad = momentum m + (1 - momentum) g
struct MuonMomentum {
  static constexpr const char* kName = "muon_momentum";
  Tensor grad, m;
  Tensor stats;
  double momentum = 0;
  double clip = 0;
};

// x = x / max(sqrt(squares), floor).
struct MuonNormalize {
  static constexpr const char* kName = "muon_normalize";
  Tensor x;
  Tensor squares;  // fp32 [1, 1]
  float floor = 0;
};

// master = master (1 - lr weight_decay) - lr scale direction.
struct MuonUpdate {
  static constexpr const char* kName = "muon_update";
  Tensor master, direction;
  Tensor rounded;  // Optional bf16 copy of the new master.
  Tensor stats;
  double lr = 0;
  double scale = 1;
  double weight_decay = 0;
};

}  // namespace facet::ops
