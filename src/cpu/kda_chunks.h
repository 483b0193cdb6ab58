#pragma once

#include "facet/ops/mixers.h"

namespace facet::cpu {

// The positions in a chunk, C. Pairs cost C per position and the handling of a state D / C, so small heads take small
// chunks.
inline int64_t kda_chunk_size(const ops::KdaForward& op) { return op.shape.head_dim > 64 ? 32 : 16; }

// The state is saved once in this many chunks, and the backward pass replays the rest.
constexpr int64_t kKdaSpan = 8;

}  // namespace facet::cpu
