// The causal convolution with its SiLU and L2 norm. In the usual case one kernel does all three: a thread keeps four
// channels' taps and recent inputs in registers, and walks along a run of positions. Any other goes step by step.
// The residual form x + conv(x) has no SiLU, and the fused kernels take it as a filter with 1 added to its newest tap.

#include "facet/ops/norms.h"
#include "facet/ops/streams.h"
#include "kernels/documents.cuh"
#include "kernels/kernels.h"
#include "kernels/pack.cuh"
#include "kernels/reduce.cuh"
#include "kernels/sums.h"

namespace facet::cuda {
namespace {

constexpr int kFusedTaps = 4;
constexpr int kConvRun = 32;

struct Conv {
  FloatView x;
  const float* weight;
  int taps;
  Sequences sequences;
  bool residual;
  int norm_lanes;  // The lanes of the fused kernels that share a norm, or 0.

  template <class Op>
  explicit Conv(const Op& op)
      : x(op.x),
        weight(op.weight.template as<float>()),
        taps(op.weight.cols),
        sequences(op.sequences),
        residual(op.residual),
        norm_lanes(op.norm_dim / 4) {}

  __host__ __device__ int64_t runs_per_sequence() const { return ceil_div(sequences.length, kConvRun); }

  // Whether the fused kernels can do without their tests for documents and for the residual form.
  bool plain() const { return sequences.documents == nullptr && !residual; }

  // The weight of the input `back` positions before an output.
  __device__ float tap(int64_t col, int back) const { return weight[(col + 1) * taps - 1 - back]; }
};

bool conv_is_fused(const Tensor& weight, int64_t norm_dim, std::initializer_list<Tensor> activations) {
  const bool norm_fits =
      norm_dim == 0 || (norm_dim >= 4 && norm_dim <= 4 * kWarpSize && (norm_dim & (norm_dim - 1)) == 0);
  return weight.cols <= kFusedTaps && norm_fits && packable(4, weight.rows, activations);
}

// A thread's walk. Spare threads walk too, touching no memory, so that every shuffle has its whole warp.
template <bool Plain>
struct ConvWalk {
  Sweep::Place at;  // The run and the first channel.
  int64_t first_row;
  int behind;  // Positions of the document before the run, up to the filter's reach.
  int ahead;   // Positions from the run's start to the sequence's end, up to the run and the filter's reach.
  Pack<4> weight[kFusedTaps];  // Shorter filters are padded with zeros in front.
  Pack<4> recent[kFusedTaps];

  __device__ __forceinline__ ConvWalk(const Sweep& sweep, const Conv& conv) : at(sweep.place<4>()) {
    const int64_t start = at.row % conv.runs_per_sequence() * kConvRun;
    const bool spare = at.row >= sweep.rows;
    first_row = at.row / conv.runs_per_sequence() * conv.sequences.length + start;
    ahead = spare ? 0 : min(conv.sequences.length - start, int64_t{kConvRun + kFusedTaps});
    start_ = start;
    behind = spare || start == 0 ? 0 : reach(conv, 0);
#pragma unroll
    for (int k = 0; k < kFusedTaps; ++k) {
      const int tap = k - (kFusedTaps - conv.taps);
      weight[k] = make_pack<4>([&](int i) { return tap < 0 ? 0 : conv.weight[(at.col + i) * conv.taps + tap]; });
      recent[k] = k == 0 ? Pack<4>{} : fetch(conv.x, k - kFusedTaps);
    }
    if (residual(conv)) weight[kFusedTaps - 1] = make_pack<4>([&](int i) { return weight[kFusedTaps - 1][i] + 1; });
  }

  __device__ static bool residual(const Conv& conv) { return !Plain && conv.residual; }

  // How many earlier inputs the filter may take at t before it meets another document.
  __device__ __forceinline__ int reach(const Conv& conv, int t) const {
    if (Plain || t >= ahead) return kFusedTaps - 1;
    return min(start_ + t - document_of(conv.sequences, first_row + t).begin, kFusedTaps - 1);
  }

  __device__ __forceinline__ Pack<4> fetch(const FloatView& x, int t) const {
    return t >= -behind && t < ahead ? load_pack<4>(x, first_row + t, at.col) : Pack<4>{};
  }

  // Takes the next input, and gives the filter's output there.
  __device__ __forceinline__ Pack<4> advance(const Pack<4>& x, int reach) {
    Pack<4> sum{};
#pragma unroll
    for (int k = 0; k < kFusedTaps; ++k) {
      recent[k] = k + 1 == kFusedTaps ? x : reach == 0 ? Pack<4>{} : recent[(k + 1) % kFusedTaps];
      sum = make_pack<4>([&](int i) { return fmaf(weight[k][i], recent[k][i], sum[i]); });
    }
    return sum;
  }

 private:
  int start_;
};

// y[t] = l2norm(silu(sum_k weight[k] * x[t - 3 + k])). Loads come four rows at a time, to keep the memory busy.
template <bool Plain>
__global__ void __launch_bounds__(kSweepThreads) conv_forward_kernel(Sweep sweep, Conv conv, FloatView y) {
  ConvWalk<Plain> walk(sweep, conv);
  for (int first = 0; first < kConvRun && __any_sync(kAllLanes, first < walk.ahead); first += 4) {
    Pack<4> x[4];
    int reach[4];
#pragma unroll
    for (int j = 0; j < 4; ++j) {
      x[j] = walk.fetch(conv.x, first + j);
      reach[j] = walk.reach(conv, first + j);
    }
#pragma unroll
    for (int j = 0; j < 4; ++j) {
      const Pack<4> z = walk.advance(x[j], reach[j]);
      const Pack<4> a = walk.residual(conv) ? z : make_pack<4>([&](int i) { return z[i] * sigmoid(z[i]); });
      const float s = conv.norm_lanes == 0 ? 1 : rsqrtf(warp_sum(dot(a, a), conv.norm_lanes) + ops::kL2Epsilon);
      if (first + j < walk.ahead) {
        store_pack(y, walk.first_row + first + j, walk.at.col, make_pack<4>([&](int i) { return a[i] * s; }));
      }
    }
  }
}

// The gradient at the filter's output z, from the gradient after the SiLU and the norm.
__device__ __forceinline__ Pack<4> conv_output_gradient(const Pack<4>& z, Pack<4> dy, int norm_lanes) {
  const Pack<4> open = make_pack<4>([&](int i) { return sigmoid(z[i]); });
  if (norm_lanes != 0) {
    const Pack<4> a = make_pack<4>([&](int i) { return z[i] * open[i]; });
    const float s = rsqrtf(warp_sum(dot(a, a), norm_lanes) + ops::kL2Epsilon);
    const float along = warp_sum(dot(a, dy), norm_lanes) * s * s;
    dy = make_pack<4>([&](int i) { return s * (dy[i] - a[i] * along); });
  }
  return make_pack<4>([&](int i) { return dy[i] * silu_slope(z[i], open[i]); });
}

// dx[t - 3 + k] += weight[k] * dz[t],  dweight[k] += x[t - 3 + k] * dz[t]. The walk goes three positions past its
// run, which completes the run's last dx. partials is [run, C * K].
template <bool Plain>
__global__ void __launch_bounds__(kSweepThreads)
    conv_backward_kernel(Sweep sweep, Conv conv, FloatView dy, FloatView dx, View<float> partials) {
  ConvWalk<Plain> walk(sweep, conv);
  Pack<4> dweight[kFusedTaps] = {};
  Pack<4> pending[kFusedTaps] = {};
  const int owned = min(walk.ahead, kConvRun);
  for (int first = 0; __any_sync(kAllLanes, first < owned + kFusedTaps - 1); first += 4) {
    Pack<4> x[4], up[4];
    int reach[4];
#pragma unroll
    for (int j = 0; j < 4; ++j) {
      x[j] = walk.fetch(conv.x, first + j);
      up[j] = walk.fetch(dy, first + j);
      reach[j] = walk.reach(conv, first + j);
    }
#pragma unroll
    for (int j = 0; j < 4; ++j) {
      const Pack<4> z = walk.advance(x[j], reach[j]);
      const Pack<4> dz = walk.residual(conv) ? up[j] : conv_output_gradient(z, up[j], conv.norm_lanes);
#pragma unroll
      for (int k = 0; k < kFusedTaps; ++k) {
        const Pack<4> earlier = k + 1 < kFusedTaps ? pending[(k + 1) % kFusedTaps] : Pack<4>{};
        const bool reached = kFusedTaps - 1 - k <= reach[j];
        pending[k] =
            make_pack<4>([&](int i) { return reached ? fmaf(walk.weight[k][i], dz[i], earlier[i]) : earlier[i]; });
        if (first < kConvRun) {
          dweight[k] = make_pack<4>([&](int i) { return fmaf(walk.recent[k][i], dz[i], dweight[k][i]); });
        }
      }
      const int done = first + j - (kFusedTaps - 1);
      if (done >= 0 && done < owned) store_pack(dx, walk.first_row + done, walk.at.col, pending[0]);
    }
  }
  if (owned == 0) return;
#pragma unroll
  for (int i = 0; i < 4; ++i) {
    float* to = partials.at(walk.at.row, (walk.at.col + i) * conv.taps);
    const auto channel = make_pack<kFusedTaps>([&](int k) { return dweight[k][i]; });
    if (conv.taps == kFusedTaps) {
      store_pack(to, channel);
      continue;
    }
#pragma unroll
    for (int k = 1; k < kFusedTaps; ++k) {
      if (k >= kFusedTaps - conv.taps) to[k - (kFusedTaps - conv.taps)] = channel[k];
    }
  }
}

// With z the filter's output: out = silu(z) or, given da, out = da * silu'(z). The residual form has no silu.
__global__ void conv_general_output_kernel(Sweep sweep, Conv conv, FloatView da, FloatView out) {
  const auto [row, col] = sweep.place<1>();
  if (row >= sweep.rows) return;
  float z = 0;
  for (int back = min(int64_t{conv.taps - 1}, position_in_document(conv.sequences, row)); back >= 0; --back) {
    z = fmaf(conv.tap(col, back), conv.x.load(row - back, col), z);
  }
  if (conv.residual) {
    out.store(row, col, da ? da.load(row, col) : z + conv.x.load(row, col));
  } else {
    out.store(row, col, da ? da.load(row, col) * silu_slope(z, sigmoid(z)) : z * sigmoid(z));
  }
}

// dx[t] = sum_back weight[K - 1 - back] * dz[t + back], and dz[t] more in the residual form.
__global__ void conv_general_input_kernel(Sweep sweep, Conv conv, View<const float> dz, FloatView dx) {
  const auto [row, col] = sweep.place<1>();
  if (row >= sweep.rows) return;
  const int reach = min(int64_t{conv.taps}, document_of(conv.sequences, row).end - row % conv.sequences.length);
  float sum = conv.residual ? *dz.at(row, col) : 0;
  for (int back = 0; back < reach; ++back) {
    sum = fmaf(conv.tap(col, back), *dz.at(row + back, col), sum);
  }
  dx.store(row, col, sum);
}

// partials[run, c * K + k] = sum over the run of x[t - (K - 1) + k, c] * dz[t, c].
__global__ void conv_general_weight_kernel(Sweep sweep, Conv conv, View<const float> dz, View<float> partials) {
  const auto [run, index] = sweep.place<1>();
  if (run >= sweep.rows) return;
  const int64_t col = index / conv.taps;
  const int64_t back = conv.taps - 1 - index % conv.taps;
  const int64_t start = run % conv.runs_per_sequence() * kConvRun;
  const int64_t origin = run / conv.runs_per_sequence() * conv.sequences.length;
  float sum = 0;
  const int64_t end = min(start + kConvRun, conv.sequences.length);
  for (int64_t first = start; first < end;) {
    const DocumentSpan document = document_of(conv.sequences, origin + first);
    for (int64_t t = max(first, document.begin + back); t < min(end, int64_t{document.end}); ++t) {
      sum = fmaf(conv.x.load(origin + t - back, col), *dz.at(origin + t, col), sum);
    }
    first = document.end;
  }
  *partials.at(run, index) = sum;
}

// The general path keeps what lies between its steps in fp32, and borrows the device's L2 norm.
void run_conv_forward(const ops::ShortConvForward& op, Device& device, Arena& scratch, cudaStream_t stream) {
  const Conv conv(op);
  if (conv_is_fused(op.weight, op.norm_dim, {op.x, op.y})) {
    const Sweep runs{op.sequences.count * conv.runs_per_sequence(), op.x.cols / 4};
    const auto kernel = conv.plain() ? conv_forward_kernel<true> : conv_forward_kernel<false>;
    if (!scratch.planning()) launch(kernel, runs.grid(), stream, runs, conv, op.y);
    return;
  }
  const Tensor active = op.norm_dim == 0 ? op.y : scratch.take(DType::kF32, op.x.rows, op.x.cols);
  const Sweep all{op.x.rows, op.x.cols};
  if (!scratch.planning()) launch(conv_general_output_kernel, all.grid(), stream, all, conv, Tensor{}, active);
  if (op.norm_dim != 0) device.run(ops::L2NormForward{.x = active, .y = op.y, .head_dim = op.norm_dim}, scratch);
}

void run_conv_backward(const ops::ShortConvBackward& op, Device& device, Arena& scratch, cudaStream_t stream) {
  const Conv conv(op);
  const Tensor partials = scratch.take(DType::kF32, op.sequences.count * conv.runs_per_sequence(), op.weight.size());
  if (conv_is_fused(op.weight, op.norm_dim, {op.x, op.dy, op.dx})) {
    if (scratch.planning()) return;
    const Sweep runs{partials.rows, op.x.cols / 4};
    launch(conv.plain() ? conv_backward_kernel<true> : conv_backward_kernel<false>, runs.grid(), stream, runs, conv,
           op.dy, op.dx, partials);
  } else {
    const Sweep all{op.x.rows, op.x.cols};
    const Tensor dz = scratch.take(DType::kF32, op.x.rows, op.x.cols);
    if (op.norm_dim != 0) {
      const Tensor active = scratch.take(DType::kF32, op.x.rows, op.x.cols);
      if (!scratch.planning()) launch(conv_general_output_kernel, all.grid(), stream, all, conv, Tensor{}, active);
      device.run(ops::L2NormBackward{.x = active, .dy = op.dy, .dx = dz, .head_dim = op.norm_dim}, scratch);
    }
    if (scratch.planning()) return;
    launch(conv_general_output_kernel, all.grid(), stream, all, conv, op.norm_dim == 0 ? op.dy : dz, dz);
    launch(conv_general_input_kernel, all.grid(), stream, all, conv, dz, op.dx);
    const Sweep taps{partials.rows, partials.cols};
    launch(conv_general_weight_kernel, taps.grid(), stream, taps, conv, dz, partials);
  }
  add_partials(partials, op.dweight, stream);
}

}  // namespace

void define_short_conv(Device& device, cudaStream_t stream) {
  device.define<ops::ShortConvForward>([&device, stream](const ops::ShortConvForward& op, Arena& scratch) {
    run_conv_forward(op, device, scratch, stream);
  });
  device.define<ops::ShortConvBackward>([&device, stream](const ops::ShortConvBackward& op, Arena& scratch) {
    run_conv_backward(op, device, scratch, stream);
  });
  device.honour<ops::ShortConvForward, ops::ShortConvBackward>(ops::Needs::kDocuments | ops::Needs::kActivation);
}

}  // namespace facet::cuda
