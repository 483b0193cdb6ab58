// Norms over each head. A block takes one head of a slab of rows, and a team of lanes takes one row at a time. The
// second pass over a row finds it in the L1 cache.

#include "facet/ops/norms.h"
#include "kernels/kernels.h"
#include "kernels/pack.cuh"
#include "kernels/reduce.cuh"
#include "kernels/sums.h"

namespace facet::cuda {
namespace {

struct HeadTeams {
  static constexpr int64_t kSlabRows = 64;

  int64_t rows;
  int heads;
  int dim;
  int lanes;  // In a team: a power of two.

  HeadTeams(const Tensor& x, int64_t head_dim, bool packed)
      : rows(x.rows),
        heads(x.cols / head_dim),
        dim(head_dim),
        lanes(std::bit_ceil<uint64_t>(std::min<int64_t>(packed ? head_dim / 4 : head_dim, kWarpSize))) {
    require_at_most(head_dim, 1024, "a mixer's head_dim");
  }

  int64_t slabs() const { return ceil_div(rows, kSlabRows); }
  __host__ __device__ int teams() const { return std::min(kSweepThreads / lanes, static_cast<int>(kSlabRows)); }
  Grid grid(int64_t shared_bytes = 0) const {
    return {.blocks = slabs() * heads, .threads = teams() * lanes, .shared_bytes = shared_bytes};
  }

  __device__ int64_t slab() const { return blockIdx.x / heads; }
  __device__ int head() const { return blockIdx.x % heads; }
  __device__ int team() const { return threadIdx.x / lanes; }

  // Calls visit(row, channels) for this team's rows, where channels(f) calls f(d, col) for each of this lane's packs.
  // A whole warp keeps in step for the sake of its shuffles, and a team past the last row has no channels.
  template <int N, class Visit>
  __device__ __forceinline__ void visit_rows(Visit visit) const {
    const int64_t first_col = int64_t{head()} * dim;
    const int first_d = threadIdx.x % lanes * N;
    const int64_t end = min(rows, (slab() + 1) * kSlabRows);
    for (int64_t first = slab() * kSlabRows; first < end; first += teams()) {
      const int64_t row = first + team();
      visit(row, [&](auto f) {
#pragma unroll 1
        for (int d = first_d; d < (row < end ? dim : 0); d += lanes * N) f(d, first_col + d);
      });
    }
  }
};

// y = x / sqrt(sum(x^2) + eps) * scale[h].
template <int N>
__global__ void l2_norm_forward_kernel(HeadTeams teams, FloatView x, const float* scale, FloatView y) {
  const float gain = scale == nullptr ? 1 : scale[teams.head()];
  teams.visit_rows<N>([&](int64_t row, auto channels) {
    float squares = 0;
    channels([&](int, int64_t col) {
      const Pack<N> values = load_pack<N>(x, row, col);
      squares = dot(values, values, squares);
    });
    const float factor = gain * rsqrtf(warp_sum(squares, teams.lanes) + ops::kL2Epsilon);
    channels([&](int, int64_t col) {
      const Pack<N> values = load_pack<N>(x, row, col);
      store_pack(y, row, col, make_pack<N>([&](int i) { return values[i] * factor; }));
    });
  });
}

// With s = 1 / sqrt(sum(x^2) + eps):  dx = scale[h] (s dy - x s^3 (dy . x)),  dscale[h] += s (dy . x).
template <int N>
__global__ void l2_norm_backward_kernel(HeadTeams teams, FloatView x, const float* scale, FloatView dy, FloatView dx,
                                        float* scale_partials) {
  const float gain = scale == nullptr ? 1 : scale[teams.head()];
  float dscale = 0;
  teams.visit_rows<N>([&](int64_t row, auto channels) {
    float squares = 0;
    float overlap = 0;
    channels([&](int, int64_t col) {
      const Pack<N> values = load_pack<N>(x, row, col);
      squares = dot(values, values, squares);
      overlap = dot(values, load_pack<N>(dy, row, col), overlap);
    });
    const float s = rsqrtf(warp_sum(squares, teams.lanes) + ops::kL2Epsilon);
    dscale += s * overlap;
    const float along = warp_sum(overlap, teams.lanes) * s * s;
    channels([&](int, int64_t col) {
      const Pack<N> values = load_pack<N>(x, row, col);
      const Pack<N> d = load_pack<N>(dy, row, col);
      store_pack(dx, row, col, make_pack<N>([&](int i) { return gain * s * (d[i] - values[i] * along); }));
    });
  });
  if (scale == nullptr) return;
  dscale = block_sum(dscale);
  if (threadIdx.x == 0) scale_partials[blockIdx.x] = dscale;
}

void run_l2_norm_forward(const ops::L2NormForward& op, cudaStream_t stream) {
  const bool packed = packable(4, op.head_dim, {op.x, op.y});
  const HeadTeams teams(op.x, op.head_dim, packed);
  launch(packed ? l2_norm_forward_kernel<4> : l2_norm_forward_kernel<1>, teams.grid(), stream, teams, op.x,
         op.scale.as<float>(), op.y);
}

void run_l2_norm_backward(const ops::L2NormBackward& op, Arena& scratch, cudaStream_t stream) {
  const bool packed = packable(4, op.head_dim, {op.x, op.dy, op.dx});
  const HeadTeams teams(op.x, op.head_dim, packed);
  const Tensor partials = scratch.take(DType::kF32, teams.slabs(), teams.heads);
  if (scratch.planning()) return;
  launch(packed ? l2_norm_backward_kernel<4> : l2_norm_backward_kernel<1>, teams.grid(), stream, teams, op.x,
         op.scale.as<float>(), op.dy, op.dx, partials.as<float>());
  if (op.scale) add_partials(partials, op.dscale, stream);
}

struct GatedNormInputs {
  FloatView x, gate;
  const float* weight;
  const float* bias;
  float eps;

  template <class Op>
  explicit GatedNormInputs(const Op& op)
      : x(op.x),
        gate(op.gate),
        weight(op.weight.template as<float>()),
        bias(op.bias.template as<float>()),
        eps(op.eps) {}

  // The last factor p: sigmoid(gate + bias) or, without bias, silu(gate) or 1.
  template <int N, bool Biased>
  __device__ __forceinline__ Pack<N> opening(int64_t row, int64_t col, int head) const {
    if (!gate) return make_pack<N>([open = Biased ? sigmoid(bias[head]) : 1](int) { return open; });
    const Pack<N> a = load_pack<N>(gate, row, col);
    const Pack<N> b = Biased ? load_pack<N>(bias + col) : Pack<N>{};
    return make_pack<N>([&](int i) { return Biased ? sigmoid(a[i] + b[i]) : a[i] * sigmoid(a[i]); });
  }
};

// y = x / sqrt(mean(x^2) + eps) * weight * p.
template <int N, bool Biased>
__global__ void gated_norm_forward_kernel(HeadTeams teams, GatedNormInputs in, FloatView y) {
  teams.visit_rows<N>([&](int64_t row, auto channels) {
    float squares = 0;
    channels([&](int, int64_t col) {
      const Pack<N> x = load_pack<N>(in.x, row, col);
      squares = dot(x, x, squares);
    });
    const float s = rsqrtf(warp_sum(squares, teams.lanes) / teams.dim + in.eps);
    channels([&](int d, int64_t col) {
      const Pack<N> x = load_pack<N>(in.x, row, col);
      const Pack<N> w = load_pack<N>(in.weight + d);
      const Pack<N> open = in.opening<N, Biased>(row, col, teams.head());
      store_pack(y, row, col, make_pack<N>([&](int i) { return x[i] * s * w[i] * open[i]; }));
    });
  });
}

// With s = 1 / sqrt(mean(x^2) + eps), p = p(a) and g = dy * weight * p:
//   dx = s g - x s^3 mean(g * x),  dweight += dy * p * x s,  da = dy * weight * x s p'(a).
// Each team sums dweight and, for a bias, da in shared memory, and the block writes their totals as [slab, head, D].
template <int N, bool Biased>
__global__ void gated_norm_backward_kernel(HeadTeams teams, GatedNormInputs in, FloatView dy, FloatView dx,
                                           FloatView dgate, float* weight_partials, float* bias_partials) {
  const int dim = teams.dim;
  float* sums = dynamic_shared<float>();  // [team, 2, D]
  for (int i = threadIdx.x; i < teams.teams() * 2 * dim; i += blockDim.x) sums[i] = 0;
  __syncthreads();
  float* own = sums + teams.team() * 2 * dim;
  teams.visit_rows<N>([&](int64_t row, auto channels) {
    float squares = 0;
    float overlap = 0;
    channels([&](int d, int64_t col) {
      const Pack<N> x = load_pack<N>(in.x, row, col);
      const Pack<N> up = load_pack<N>(dy, row, col);
      const Pack<N> w = load_pack<N>(in.weight + d);
      const Pack<N> open = in.opening<N, Biased>(row, col, teams.head());
      squares = dot(x, x, squares);
      overlap = dot(x, make_pack<N>([&](int i) { return up[i] * w[i] * open[i]; }), overlap);
    });
    const float s = rsqrtf(warp_sum(squares, teams.lanes) / dim + in.eps);
    const float along = warp_sum(overlap, teams.lanes) / dim * s * s;
    channels([&](int d, int64_t col) {
      const Pack<N> x = load_pack<N>(in.x, row, col);
      const Pack<N> up = load_pack<N>(dy, row, col);
      const Pack<N> w = load_pack<N>(in.weight + d);
      const Pack<N> open = in.opening<N, Biased>(row, col, teams.head());
      const Pack<N> dweight = make_pack<N>([&](int i) { return up[i] * open[i] * x[i] * s; });
      const Pack<N> a = !Biased && dgate ? load_pack<N>(in.gate, row, col) : Pack<N>{};
      const Pack<N> da = make_pack<N>([&](int i) {
        return Biased ? dweight[i] * w[i] * (1 - open[i]) : up[i] * w[i] * x[i] * s * silu_slope(a[i], sigmoid(a[i]));
      });
      store_pack(dx, row, col, make_pack<N>([&](int i) { return s * (up[i] * w[i] * open[i] - x[i] * along); }));
      if (dgate) store_pack(dgate, row, col, da);
      add_pack(own + d, dweight);
      if (Biased) add_pack(own + dim + d, da);
    });
  });
  __syncthreads();
  for (int i = threadIdx.x; i < (Biased ? 2 : 1) * dim; i += blockDim.x) {
    float total = 0;
    for (int team = 0; team < teams.teams(); ++team) total += sums[team * 2 * dim + i];
    (i < dim ? weight_partials : bias_partials)[int64_t{blockIdx.x} * dim + i % dim] = total;
  }
}

void run_gated_norm_forward(const ops::GatedNormForward& op, cudaStream_t stream) {
  const bool packed = packable(4, op.weight.cols, {op.x, op.gate, op.y}, {op.weight, op.gate ? op.bias : Tensor{}});
  const HeadTeams teams(op.x, op.weight.cols, packed);
  const auto biased = packed ? gated_norm_forward_kernel<4, true> : gated_norm_forward_kernel<1, true>;
  const auto unbiased = packed ? gated_norm_forward_kernel<4, false> : gated_norm_forward_kernel<1, false>;
  launch(op.bias ? biased : unbiased, teams.grid(), stream, teams, GatedNormInputs(op), op.y);
}

void run_gated_norm_backward(const ops::GatedNormBackward& op, Arena& scratch, cudaStream_t stream) {
  const bool packed =
      packable(4, op.weight.cols, {op.x, op.gate, op.dy, op.dx, op.dgate}, {op.weight, op.gate ? op.bias : Tensor{}});
  const HeadTeams teams(op.x, op.weight.cols, packed);
  const Tensor weight_partials = scratch.take(DType::kF32, teams.slabs() * teams.heads, teams.dim);
  const Tensor bias_partials = scratch.take(DType::kF32, teams.slabs(), op.x.cols);
  if (scratch.planning()) return;
  const auto biased = packed ? gated_norm_backward_kernel<4, true> : gated_norm_backward_kernel<1, true>;
  const auto unbiased = packed ? gated_norm_backward_kernel<4, false> : gated_norm_backward_kernel<1, false>;
  launch(op.bias ? biased : unbiased, teams.grid(teams.teams() * 2 * teams.dim * sizeof(float)), stream, teams,
         GatedNormInputs(op), op.dy, op.dx, op.dgate, weight_partials.as<float>(), bias_partials.as<float>());
  add_partials(weight_partials, op.dweight, stream);
  if (op.bias) add_partials(bias_partials, op.dbias, stream);
}

}  // namespace

void define_head_norms(Device& device, cudaStream_t stream) {
  define_on_stream(device, stream, run_l2_norm_forward);
  define_on_stream(device, stream, run_l2_norm_backward);
  define_on_stream(device, stream, run_gated_norm_forward);
  define_on_stream(device, stream, run_gated_norm_backward);
  device.honour<ops::GatedNormForward, ops::GatedNormBackward>(ops::Needs::kActivation);
}

}  // namespace facet::cuda
