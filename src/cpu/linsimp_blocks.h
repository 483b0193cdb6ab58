#pragma once

#include <algorithm>

#include "facet/ops/mixers.h"

namespace facet::cpu {

// A query takes its anchors in blocks of this many.
constexpr int64_t kAnchorBlock = 64;

// The forward op keeps psi M, which spares the backward op a product, for this many queries at the start of each
// sequence. A batch that does not fit can be split and a sequence cannot, so the bound is on a head of one sequence.
inline int64_t linsimp_kept_queries(const ops::LinSimpForward& op) {
  constexpr int64_t kMostFloats = int64_t{1} << 23;
  if (op.window > kAnchorBlock) return 0;
  return std::min(op.shape.sequences.length, kMostFloats / (op.window * round_up(op.shape.head_dim, 16)));
}

}  // namespace facet::cpu
