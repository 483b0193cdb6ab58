#pragma once

// Normalisations. Their backward ops recompute the statistics. The conventions are in dense.h.

#include "facet/core/tensor.h"
#include "facet/ops/needs.h"

namespace facet::ops {

// l2norm(x) = x / sqrt(sum(x^2) + kL2Epsilon).
inline constexpr float kL2Epsilon = 1e-6F;

// The residual stream's norm: sum = x + branch, y = sum / sqrt(mean(sum^2) + eps) * weight.
// Without branch and sum it normalises x, and gives the bits it gave when x was the sum.
struct RmsNormForward {
  static constexpr const char* kName = "rms_norm_forward";
  Tensor x;       // fp32 [N, d]
  Tensor branch;  // Optional activation [N, d].
  Tensor sum;     // fp32 [N, d], present with branch. May be x.
  Tensor weight;  // fp32 [1, d]
  Tensor y;       // [N, d]
  float eps = 0;
};

struct RmsNormBackward {
  static constexpr const char* kName = "rms_norm_backward";
  Tensor x;  // fp32: what was normalised.
  Tensor weight;
  Tensor dy;
  Tensor dx;       // fp32, +=: the gradient of the residual stream.
  Tensor dbranch;  // Optional activation: a copy of the new dx.
  Tensor dweight;
  float eps = 0;
};

// For each head h: y = l2norm(x) * scale[h].
struct L2NormForward {
  static constexpr const char* kName = "l2_norm_forward";
  Tensor x, y;   // [N, H * head_dim]
  Tensor scale;  // Optional fp32 [1, H].
  int64_t head_dim = 0;
};

struct L2NormBackward {
  static constexpr const char* kName = "l2_norm_backward";
  Tensor x, scale, dy;
  Tensor dx;      // May be dy.
  Tensor dscale;  // Present with scale.
  int64_t head_dim = 0;
};

// A mixer's output, for each head h: y = x / sqrt(mean(x^2) + eps) * weight * sigmoid(a), where a is gate + bias
// for each token and channel or, without gate, bias[h].
// Without bias, the last factor is silu(gate) instead or, without gate as well, 1.
struct GatedNormForward {
  static constexpr const char* kName = "gated_norm_forward";
  Tensor x;       // [N, H * D]
  Tensor weight;  // fp32 [1, D]
  Tensor gate;    // Optional [N, H * D].
  Tensor bias;    // Optional fp32: [1, H * D] with gate, [1, H] without.
  Tensor y;
  float eps = 0;

  Needs needs() const { return needs_if(!bias, Needs::kActivation); }
};

struct GatedNormBackward {
  static constexpr const char* kName = "gated_norm_backward";
  Tensor x, weight, gate, bias, dy;
  Tensor dx;     // May be dy.
  Tensor dgate;  // Present with gate.
  Tensor dweight;
  Tensor dbias;  // Present with bias.
  float eps = 0;

  Needs needs() const { return needs_if(!bias, Needs::kActivation); }
};

}  // namespace facet::ops
