// The elementwise parts of Muon. Every rounding is spelled out, so that both widths give the same bits.

#include "kernels/kernels.h"
#include "kernels/pack.cuh"
#include "ops/internal/muon.h"

namespace facet::cuda {
namespace {

__device__ __forceinline__ bool step_is_sound(const float* stats) { return isfinite(stats[0]) && isfinite(stats[1]); }

// m = momentum m + rest g,  grad = momentum m + rest g,  where g is the clipped gradient.
template <int N>
__global__ void muon_momentum_kernel(Sweep sweep, float* grad, float* m, const float* stats, float momentum, float rest,
                                     float clip) {
  const auto [row, col] = sweep.place<N>();
  if (row >= sweep.rows || !step_is_sound(stats)) return;
  const float weight = clip == 0 ? rest : rest * fminf(1, clip / (sqrtf(stats[1]) + 1e-6F));
  const Pack<N> g = load_pack<N>(grad + col);
  const auto advance = [&](const Pack<N>& old) {
    return make_pack<N>([&](int i) { return fmaf(momentum, old[i], __fmul_rn(weight, g[i])); });
  };
  const Pack<N> mean = advance(load_pack<N>(m + col));
  store_pack(m + col, mean);
  store_pack(grad + col, advance(mean));
}

void run_muon_momentum(const ops::MuonMomentum& op, cudaStream_t stream) {
  launch_sweep<4>(packable(4, op.m.cols, {}, {op.grad, op.m}), muon_momentum_kernel<4>, muon_momentum_kernel<1>, 1,
                  op.m.cols, stream, op.grad.as<float>(), op.m.as<float>(), op.stats.as<float>(),
                  static_cast<float>(op.momentum), static_cast<float>(1 - op.momentum), static_cast<float>(op.clip));
}

// x = x / max(sqrt(squares), floor).
template <int N>
__global__ void muon_normalize_kernel(Sweep sweep, float* x, const float* squares, float floor) {
  const auto [row, col] = sweep.place<N>();
  if (row >= sweep.rows) return;
  const float factor = 1 / fmaxf(sqrtf(*squares), floor);
  const Pack<N> old = load_pack<N>(x + col);
  store_pack(x + col, make_pack<N>([&](int i) { return old[i] * factor; }));
}

void run_muon_normalize(const ops::MuonNormalize& op, cudaStream_t stream) {
  launch_sweep<4>(packable(4, op.x.cols, {}, {op.x}), muon_normalize_kernel<4>, muon_normalize_kernel<1>, 1, op.x.cols,
                  stream, op.x.as<float>(), op.squares.as<float>(), op.floor);
}

// master -= rate direction + decay master.
template <int N>
__global__ void muon_update_kernel(Sweep sweep, float* master, const float* direction, FloatView rounded,
                                   const float* stats, float rate, float decay) {
  const auto [row, col] = sweep.place<N>();
  if (row >= sweep.rows || !step_is_sound(stats)) return;
  const Pack<N> old = load_pack<N>(master + col);
  const Pack<N> along = load_pack<N>(direction + col);
  const Pack<N> weights =
      make_pack<N>([&](int i) { return __fsub_rn(old[i], fmaf(rate, along[i], __fmul_rn(decay, old[i]))); });
  store_pack(master + col, weights);
  if (rounded) store_pack(rounded, 0, col, weights);
}

void run_muon_update(const ops::MuonUpdate& op, cudaStream_t stream) {
  launch_sweep<4>(packable(4, op.master.cols, {op.rounded}, {op.master, op.direction}), muon_update_kernel<4>,
                  muon_update_kernel<1>, 1, op.master.cols, stream, op.master.as<float>(), op.direction.as<float>(),
                  op.rounded, op.stats.as<float>(), static_cast<float>(op.lr * op.scale),
                  static_cast<float>(op.lr * op.weight_decay));
}

}  // namespace

void define_muon(Device& device, cudaStream_t stream) {
  define_on_stream(device, stream, run_muon_momentum);
  define_on_stream(device, stream, run_muon_normalize);
  define_on_stream(device, stream, run_muon_update);
}

}  // namespace facet::cuda
