#pragma once

// The sequence mixers' cores. The conventions are in dense.h. Every stream is an activation [N, H * D], unless
// the shape gives it other heads or another size. A gradient has the shape of its stream.
//
// `saved` belongs to the device: Device::saved_bytes(forward) bytes, aligned like an arena's, that the forward op
// fills and the backward op reads. A backward op takes its forward op as it ran, with `o` intact.
//
// An output at position i keeps its bits when the inputs after i change to other finite values.

#include "facet/core/tensor.h"
#include "facet/ops/needs.h"

namespace facet::ops {

struct MixerShape {
  Sequences sequences;
  int64_t heads = 0;     // H, of the output.
  int64_t head_dim = 0;  // D, of the queries and keys.
  // A divisor of H, or 0 for H: the heads of the streams that a core says are shared. Each serves a run of neighbours.
  int64_t key_heads = 0;
  int64_t value_dim = 0;  // The size of a head of v and o, or 0 for D.

  int64_t key_head_count() const { return key_heads > 0 ? key_heads : heads; }
  int64_t group() const { return heads / key_head_count(); }  // Head h reads the shared head h / group().
  int64_t value_size() const { return value_dim > 0 ? value_dim : head_dim; }

  Needs needs() const {
    return needs_if(key_head_count() != heads, Needs::kKeyHeads) | needs_if(value_size() != head_dim, Needs::kValueDim);
  }
};

// o_i = sum_j softmax_j(q_i . k_j / sqrt(D)) v_j, over i - window < j <= i. Heads share k and v.
struct AttentionForward {
  static constexpr const char* kName = "attention_forward";
  MixerShape shape;
  Tensor q, k, v, o, saved;
  int64_t window = 0;  // 0 for the whole prefix. It may exceed the sequence's length.

  Needs needs() const { return needs_if(window > 0, Needs::kWindow); }
};

struct AttentionBackward {
  static constexpr const char* kName = "attention_backward";
  AttentionForward forward;
  Tensor d_o, dq, dk, dv;
};

// From S = 0:  S = Diag(exp(log_decay_t)) S;  S += beta_t k_t (v_t - S^T k_t)^T;  o_t = S^T q_t / sqrt(D).
// The rows of q and k have norm at most 1. Heads share q and k. S is [D, value size].
struct KdaForward {
  static constexpr const char* kName = "kda_forward";
  MixerShape shape;
  Tensor q, k, v;
  Tensor log_decay;  // fp32 [N, H * D], at most 0; or [N, H], for one decay of all a head's channels.
  Tensor beta;       // fp32 [N, H]
  Tensor o, saved;

  bool head_decay() const { return shape.head_dim > 1 && log_decay.cols == shape.heads; }
  Needs needs() const { return needs_if(head_decay(), Needs::kHeadDecay); }
};

struct KdaBackward {
  static constexpr const char* kName = "kda_backward";
  KdaForward forward;
  Tensor d_o, dq, dk, dv;
  Tensor dlog_decay, dbeta;  // fp32
};

// The five streams of 2-simplicial attention, or their gradients. The rows of k and r have norm at most 1, and q
// already carries the temperature.
struct SimplicialStreams {
  Tensor q, k, r, v, u;
};

// With phi(x) = exp(omega x - |x|^2 / 2) and weights w_ijc = phi(q_i * r_c) . phi(k_j):
//   o_i = sum w_ijc (v_j * u_c) / sum w_ijc,  over j <= i and i - window < c <= i.
struct LinSimpForward {
  static constexpr const char* kName = "linsimp_forward";
  MixerShape shape;
  SimplicialStreams in;
  Tensor omega;        // fp32 [H * m, D], contiguous
  int64_t window = 0;  // From 1 to the sequence length.
  Tensor o, saved;

  int64_t features() const { return omega.rows / shape.heads; }
};

struct LinSimpBackward {
  static constexpr const char* kName = "linsimp_backward";
  LinSimpForward forward;
  Tensor d_o;
  SimplicialStreams grad;
};

// The same average with exact weights w_ijc = exp((q_i * r_c) . k_j), over i - key_window < j <= i and
// i - anchor_window < c <= i.
struct WinSimpForward {
  static constexpr const char* kName = "winsimp_forward";
  MixerShape shape;
  SimplicialStreams in;
  int64_t key_window = 0;  // Both from 1 to the sequence length.
  int64_t anchor_window = 0;
  Tensor o, saved;
};

struct WinSimpBackward {
  static constexpr const char* kName = "winsimp_backward";
  WinSimpForward forward;
  Tensor d_o;
  SimplicialStreams grad;
};

}  // namespace facet::ops
