// The mixers one token at a time, for decoding, in fp32 and for any shape.
//
// Attention, WinSimp and LinSimp are one softmax over pairs of an anchor c and a slot s, with z = q * r_c:
//   o = sum exp(z . key_s - norm_term |z|^2) (value_s * u_c) / sum exp(the same) mass_s
// The slots are keys with their values and mass 1, or LinSimp's features with the rows of M and mass a. Attention has
// one anchor of all ones.

#include <algorithm>
#include <cmath>

#include "facet/ops/decode.h"
#include "kernels/kernels.h"
#include "kernels/reduce.cuh"
#include "kernels/view.cuh"

namespace facet::cuda {
namespace {

constexpr int kDecodeWarps = 16;
constexpr int kDecodeThreads = kDecodeWarps * kWarpSize;

// What one block needs to answer queries.
struct PairQueries {
  FloatView q, r, u, o;  // r and u are absent for attention.
  int64_t earlier_anchors = 0;
  int64_t anchor_window = 1;
  int dim = 0;
  float scale = 1;

  PairQueries(const ops::MixerShape& shape, const ops::SimplicialStreams& in, const Tensor& out, int64_t window)
      : q(in.q),
        r(in.r),
        u(in.u),
        o(out),
        earlier_anchors(in.r ? in.r.rows - in.q.rows : 0),
        anchor_window(window),
        dim(static_cast<int>(shape.head_dim)) {}

  int64_t shared_bytes() const { return int64_t{kDecodeWarps} * dim * size_of(DType::kF32); }
};

// Rows [first, first + count) of keys and values, from a column on.
struct PairSlots {
  FloatView keys, values;
  const float* masses;  // Null for all ones.
  int64_t first, count, column;
  float norm_term;
};

// Each warp keeps an online softmax over its share of the pairs, and the block then merges them.
__device__ void answer_query(const PairQueries& in, const PairSlots& slots, int64_t t, int64_t column) {
  __shared__ float maxima[kDecodeWarps];
  __shared__ float totals[kDecodeWarps];
  const int lane = static_cast<int>(threadIdx.x) % kWarpSize;
  const int warp = static_cast<int>(threadIdx.x) / kWarpSize;
  float* sum = dynamic_shared<float>() + warp * in.dim;
  for (int d = lane; d < in.dim; d += kWarpSize) sum[d] = 0;
  float max = -3e38F;  // Finite, so that a warp without pairs merges as zero.
  float total = 0;
  const int64_t newest = in.earlier_anchors + t;
  for (int64_t c = std::max<int64_t>(newest + 1 - in.anchor_window, 0); c <= newest; ++c) {
    for (int64_t s = slots.first + warp; s < slots.first + slots.count; s += kDecodeWarps) {
      float logit = 0;
      for (int d = lane; d < in.dim; d += kWarpSize) {
        const float z = in.scale * in.q.load(t, column + d) * (in.r ? in.r.load(c, column + d) : 1);
        logit += z * (slots.keys.load(s, slots.column + d) - slots.norm_term * z);
      }
      logit = warp_sum(logit);
      const float shrink = expf(fminf(max - logit, 0));
      max = fmaxf(max, logit);
      const float weight = expf(logit - max);
      total = total * shrink + weight * (slots.masses != nullptr ? slots.masses[s] : 1);
      for (int d = lane; d < in.dim; d += kWarpSize) {
        sum[d] =
            sum[d] * shrink + weight * slots.values.load(s, slots.column + d) * (in.u ? in.u.load(c, column + d) : 1);
      }
    }
  }
  if (lane == 0) {
    maxima[warp] = max;
    totals[warp] = total;
  }
  __syncthreads();
  for (int d = static_cast<int>(threadIdx.x); d < in.dim; d += kDecodeThreads) {
    for (const float other : maxima) max = fmaxf(max, other);
    float numerator = 0;
    float denominator = 0;
    for (int w = 0; w < kDecodeWarps; ++w) {
      const float factor = expf(maxima[w] - max);
      numerator += factor * dynamic_shared<float>()[w * in.dim + d];
      denominator += factor * totals[w];
    }
    in.o.store(t, column + d, numerator / denominator);
  }
  __syncthreads();
}

// One block for each new token and head. `group` neighbouring heads share their keys and values.
__global__ void __launch_bounds__(kDecodeThreads)
    decode_softmax(PairQueries in, FloatView k, FloatView v, int64_t earlier_keys, int64_t key_window, unsigned group) {
  const int64_t end = earlier_keys + blockIdx.x + 1;
  const int64_t count = std::min(key_window, end);
  const int64_t key_column = int64_t{blockIdx.y / group} * in.dim;
  answer_query(in, {k, v, nullptr, end - count, count, key_column, 0}, blockIdx.x, int64_t{blockIdx.y} * in.dim);
}

struct FeatureState {
  FloatView omega, m;
  float* a;
  int64_t features;
};

// One block for each head. A warp writes the same features that it then reads.
__global__ void __launch_bounds__(kDecodeThreads)
    decode_linsimp(PairQueries in, FloatView k, FloatView v, FeatureState state, int64_t tokens) {
  const int lane = static_cast<int>(threadIdx.x) % kWarpSize;
  const int64_t column = int64_t{blockIdx.x} * in.dim;
  const int64_t first = blockIdx.x * state.features;
  for (int64_t t = 0; t < tokens; ++t) {
    for (int64_t f = first + threadIdx.x / kWarpSize; f < first + state.features; f += kDecodeWarps) {
      float logit = 0;
      for (int d = lane; d < in.dim; d += kWarpSize) {
        const float key = k.load(t, column + d);
        logit += key * (state.omega.load(f, d) - key / 2);
      }
      const float chi = expf(warp_sum(logit));
      for (int d = lane; d < in.dim; d += kWarpSize)
        state.m.store(f, d, state.m.load(f, d) + chi * v.load(t, column + d));
      if (lane == 0) state.a[f] += chi;
    }
    __syncthreads();
    answer_query(in, {state.omega, state.m, state.a, first, state.features, 0, 0.5F}, t, column);
  }
}

struct DeltaStreams {
  FloatView q, k, v, log_decay, beta, o;
  int64_t dim, value_dim;
  unsigned group;  // Of heads that share q and k.
  bool head_decay;
};

// S = alpha * S + beta k (v - (alpha * S)^T k)^T and o = S^T q / sqrt(D). Nothing mixes the state's columns, so each
// thread has one to itself.
__global__ void decode_kda(DeltaStreams in, View<float> state, int64_t tokens) {
  const int64_t first = blockIdx.y * in.dim;  // The head's rows of the state, and its columns of the decays.
  const int64_t to_key = blockIdx.y / in.group * in.dim - first;
  const int64_t column = blockIdx.y * in.value_dim;
  const int64_t own = int64_t{blockIdx.x} * blockDim.x + threadIdx.x;
  if (own >= in.value_dim) return;
  for (int64_t t = 0; t < tokens; ++t) {
    float error = in.v.load(t, column + own);
    for (int64_t d = first; d < first + in.dim; ++d) {
      const float decay = expf(in.log_decay.load(t, in.head_decay ? blockIdx.y : d));
      error -= in.k.load(t, d + to_key) * (*state.at(d, own) *= decay);
    }
    error *= in.beta.load(t, blockIdx.y);
    float o = 0;
    for (int64_t d = first; d < first + in.dim; ++d)
      o += in.q.load(t, d + to_key) * (*state.at(d, own) += in.k.load(t, d + to_key) * error);
    in.o.store(t, column + own, o / sqrtf(static_cast<float>(in.dim)));
  }
}

void launch_softmax_decode(const ops::WinSimpForward& op, float scale, cudaStream_t stream) {
  PairQueries in(op.shape, op.in, op.o, op.anchor_window);
  in.scale = scale;
  launch(decode_softmax, {op.o.rows, op.shape.heads, kDecodeThreads, in.shared_bytes()}, stream, in, op.in.k, op.in.v,
         op.in.k.rows - op.o.rows, op.key_window, op.shape.group());
}

void attention_decode(const ops::AttentionDecode& decode, cudaStream_t stream) {
  const ops::AttentionForward& op = decode.step;
  launch_softmax_decode({op.shape, {.q = op.q, .k = op.k, .v = op.v}, op.window > 0 ? op.window : op.k.rows, 1, op.o},
                        1 / std::sqrt(static_cast<float>(op.shape.head_dim)), stream);
}

void winsimp_decode(const ops::WinSimpDecode& op, cudaStream_t stream) { launch_softmax_decode(op.step, 1, stream); }

void linsimp_decode(const ops::LinSimpDecode& decode, cudaStream_t stream) {
  const ops::LinSimpForward& op = decode.step;
  const PairQueries in(op.shape, op.in, op.o, op.window);
  launch(decode_linsimp, {op.shape.heads, 1, kDecodeThreads, in.shared_bytes()}, stream, in, op.in.k, op.in.v,
         FeatureState{op.omega, decode.m, decode.a.as<float>(), op.features()}, op.o.rows);
}

void kda_decode(const ops::KdaDecode& decode, cudaStream_t stream) {
  const ops::KdaForward& op = decode.step;
  const DeltaStreams in{.q = op.q,
                        .k = op.k,
                        .v = op.v,
                        .log_decay = op.log_decay,
                        .beta = op.beta,
                        .o = op.o,
                        .dim = op.shape.head_dim,
                        .value_dim = op.shape.value_size(),
                        .group = static_cast<unsigned>(op.shape.group()),
                        .head_decay = op.head_decay()};
  launch(decode_kda, {ceil_div(in.value_dim, kWarpSize), op.shape.heads, kWarpSize}, stream, in, decode.state,
         op.o.rows);
}

}  // namespace

void define_decode(Device& device, cudaStream_t stream) {
  define_on_stream(device, stream, attention_decode);
  define_on_stream(device, stream, kda_decode);
  define_on_stream(device, stream, linsimp_decode);
  define_on_stream(device, stream, winsimp_decode);
  device.honour<ops::AttentionDecode>(ops::Needs::kKeyHeads | ops::Needs::kWindow);
  device.honour<ops::KdaDecode>(ops::Needs::kKeyHeads | ops::Needs::kValueDim | ops::Needs::kHeadDecay);
}

}  // namespace facet::cuda
