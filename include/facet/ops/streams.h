#pragma once

// Light ops between a projection and what consumes it. The conventions are in dense.h.

#include "facet/core/tensor.h"
#include "facet/ops/needs.h"

namespace facet::ops {

// y = silu(gate) * up, all [N, width].
struct SwigluForward {
  static constexpr const char* kName = "swiglu_forward";
  Tensor gate, up, y;
  bool sigmoid = false;  // In place of silu.

  Needs needs() const { return needs_if(sigmoid, Needs::kActivation); }
};

// Also recomputes y, which the down projection's gradient needs and the forward pass does not keep.
struct SwigluBackward {
  static constexpr const char* kName = "swiglu_backward";
  Tensor gate, up, dy;
  Tensor dgate, dup, y;  // May be gate, up and dy, in that order.
  bool sigmoid = false;

  Needs needs() const { return needs_if(sigmoid, Needs::kActivation); }
};

// In place, for each head and i < D / 2, turns the pair (x[i], x[i + D / 2]) by (start + t) * base^(-2 i / D), where
// t is the row's position in its document. The angle needs double precision at long contexts. The inverse is also the
// backward.
struct Rope {
  static constexpr const char* kName = "rope";
  Tensor x;  // [N, H * D]
  Sequences sequences;
  int64_t head_dim = 0;
  double base = 0;
  int64_t start = 0;
  bool inverse = false;
  int64_t turned =
      0;  // Even. Unless it is 0, only that many channels at the start of each head turn, and it is D above.

  int64_t turned_dim() const { return turned > 0 ? turned : head_dim; }
  Needs needs() const { return needs_if(turned_dim() != head_dim, Needs::kPartialRope); }
};

// A causal depthwise convolution of K taps: y[t] = silu(sum_i weight[:, i] * x[t - (K - 1) + i]), with zeros before
// each sequence. Unless norm_dim is 0, l2norm then applies to each run of norm_dim channels.
struct ShortConvForward {
  static constexpr const char* kName = "short_conv_forward";
  Tensor x;       // [N, C]
  Tensor weight;  // fp32 [C, K], contiguous
  Tensor y;
  Sequences sequences;
  int64_t norm_dim = 0;
  bool residual = false;  // y[t] = x[t] + the sum, with no silu. norm_dim is then 0.

  Needs needs() const { return needs_if(residual, Needs::kActivation); }
};

struct ShortConvBackward {
  static constexpr const char* kName = "short_conv_backward";
  Tensor x, weight, dy, dx, dweight;
  Sequences sequences;
  int64_t norm_dim = 0;
  bool residual = false;

  Needs needs() const { return needs_if(residual, Needs::kActivation); }
};

// KDA's gates: log_decay = -exp(a_log[h]) * softplus(f + dt_bias), beta = sigmoid(b). With D = 1 they are Gated
// DeltaNet's.
struct KdaGatesForward {
  static constexpr const char* kName = "kda_gates_forward";
  Tensor f;          // [N, H * D]
  Tensor b;          // [N, H]
  Tensor dt_bias;    // fp32 [1, H * D]
  Tensor a_log;      // fp32 [1, H]
  Tensor log_decay;  // fp32 [N, H * D]
  Tensor beta;       // fp32 [N, H]
};

struct KdaGatesBackward {
  static constexpr const char* kName = "kda_gates_backward";
  Tensor f, b, dt_bias, a_log;
  Tensor dlog_decay, dbeta;  // fp32
  Tensor df, db, ddt_bias, da_log;
};

}  // namespace facet::ops
