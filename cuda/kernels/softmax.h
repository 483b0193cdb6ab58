#pragma once

// Attention and WinSimp as one problem. For each anchor offset c, the rows z_i = q_i * r_(i-c) attend to a band of
// keys. One softmax spans all of a query's offsets, and o_i = sum_c (P_c V)_i * u_(i-c). Attention is the case of one
// offset and no r or u. A query's keys and anchors lie in its own document.
//
// The backward pass has one kernel that owns queries and one that owns keys. Both recompute P, which costs two
// products more than sharing it would, and needs no atomic additions. For the same reason, the owner of keys that
// several heads share takes those heads in turn.

#include <cuda_runtime_api.h>

#include "facet/core/arena.h"
#include "facet/ops/mixers.h"

namespace facet::cuda {

struct SoftmaxProblem {
  ops::MixerShape shape;
  ops::SimplicialStreams in;
  int64_t key_window = 0;
  int64_t anchor_window = 1;
  float scale = 1;  // Of the scores.
  Tensor o;
  Tensor saved;  // fp32 [sequence, head, position]: log2 of each query's normaliser.
  Tensor d_o;    // This and `grad` are absent in a forward pass.
  ops::SimplicialStreams grad;
};

inline int64_t softmax_saved_bytes(const ops::MixerShape& shape) {
  return shape.sequences.tokens() * shape.heads * size_of(DType::kF32);
}

// Whether the tensor-core kernels apply: aligned bf16 heads of 64 or 128. Throws InputError if no kernel does.
bool fits_tensor_cores(const SoftmaxProblem& problem);

void softmax_general_forward(const SoftmaxProblem& problem, cudaStream_t stream);
void softmax_general_backward(const SoftmaxProblem& problem, Arena& scratch, cudaStream_t stream);

}  // namespace facet::cuda
