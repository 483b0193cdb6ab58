#pragma once

// The mixers' cores for the next n tokens of one sequence, given what came before. The conventions are in dense.h.
//
// Each holds the forward op that it continues, with sequences = {1, n} and without `saved` or documents. A stream
// that is said to have history ends in the n new rows, after all earlier ones or at least those that the window
// reaches.

#include "facet/ops/mixers.h"

namespace facet::ops {

struct AttentionDecode {
  static constexpr const char* kName = "attention_decode";
  AttentionForward step;  // k and v have history.
};

struct KdaDecode {
  static constexpr const char* kName = "kda_decode";
  KdaForward step;
  Tensor state;  // fp32 [H * D, value size], contiguous: S, updated in place.
};

struct LinSimpDecode {
  static constexpr const char* kName = "linsimp_decode";
  LinSimpForward step;  // r and u have history.
  Tensor m;             // fp32 [H * m, D], contiguous: the sum of phi(k_j) v_j^T, updated in place.
  Tensor a;             // fp32 [H, m], contiguous: the sum of phi(k_j), likewise.
};

struct WinSimpDecode {
  static constexpr const char* kName = "winsimp_decode";
  WinSimpForward step;  // k, v, r and u have history.
};

}  // namespace facet::ops
