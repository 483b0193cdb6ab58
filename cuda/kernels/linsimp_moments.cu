// The two tensor-core sweeps that contract over anchors: the outputs', and the keys' gradients'.
//
// A warp owns 16 features. It keeps their rows of omega and of the fp32 state in registers, and passes psi from the
// first product to the second in registers too, so warps meet only once per stage of tokens.

#include "kernels/chunk_boundaries.cuh"
#include "kernels/linsimp_stage.cuh"

namespace facet::cuda::linsimp {
namespace {

using namespace tile;

constexpr int kMomentWarps = kSlice / 16;
constexpr int kMomentThreads = kMomentWarps * kWarpSize;
static_assert(kChunk == Boundaries::kTokens);

// Below any real logit. As the shift of a query without anchors, it gives weights of 0 where -inf would give NaN.
constexpr float kLowestLogit = -0x1p126F;

// The rows of r or u that one stage needs, and those that the next adds. Row n holds position before_window + n.
template <int D>
struct Ring {
  static constexpr int kRows = kAnchors + 2 * kStage;
  Shared<kRows, D> rows;

  __device__ __forceinline__ void fetch(View<bf16> from, const Place& at, int64_t length, int piece) {
    load_async<kStage, D, kMomentThreads>(rows.from(piece * kStage % kRows), from, at.before_window + piece * kStage,
                                          length);
  }

  // Sixteen rows from `first` on. A lane gives ldmatrix the address of one of them, so each wraps by itself.
  __device__ auto from(int first) { return rows.from(first + lane_id() % 16 < kRows ? first : first - kRows); }
};

template <int D>
struct MomentTiles {
  Ring<D> r, u;
  Stage<D> stages[2];
  alignas(16) float bias[kStage][kAnchors];  // -|z|^2 / 2 from the oldest anchor on; -inf where there is none.
  alignas(16) float column_sums[kStage][kMomentWarps][D];
};

template <int D, bool Backward>
struct MomentSweep {
  static constexpr int kPieces = kAnchors / kStage + 1;  // Of a ring, in use at once.

  const Problem& p;
  const Pass& pass;
  const Place& at;
  MomentTiles<D>& s;
  Operand<16, D> omega;

  __device__ __forceinline__ MomentSweep(const Problem& problem, const Pass& this_pass, const Place& place,
                                         MomentTiles<D>& tiles)
      : p(problem), pass(this_pass), at(place), s(tiles) {
    const int stage = Backward ? at.stages() - 1 : 0;
#pragma unroll 1
    for (int piece = stage; piece < stage + kPieces; ++piece) fetch_anchors(piece);
    fetch_queries(stage);
    omega = to_operand(load_acc<16, D>(offset(p.omega, at.first_feature + 16 * warp_id())));
  }

  __device__ __forceinline__ void fetch_anchors(int piece) const {
    s.r.fetch(at.stream(p.r), at, p.chunks.length, piece);
    s.u.fetch(at.stream(p.u), at, p.chunks.length, piece);
  }

  __device__ __forceinline__ void fetch_queries(int stage) const {
    s.stages[stage % 2].template fetch<kMomentThreads, Backward>(p, at, stage);
    commit_loads();
  }

  // Waits for a stage, starts fetching the next, and fills in the bias from the unrounded z.
  __device__ __forceinline__ const Stage<D>& begin(int stage) const {
    wait_loads();
    __syncthreads();
    if (const int next = Backward ? stage - 1 : stage + 1; next >= 0 && next < at.stages()) {
      fetch_anchors(Backward ? next : next + kPieces - 1);
      fetch_queries(next);
    }
    const Stage<D>& rows = s.stages[stage % 2];
    const int c = static_cast<int>(threadIdx.x % kAnchors);
#pragma unroll 1
    for (int t = static_cast<int>(threadIdx.x / kAnchors); t < at.tokens_in(stage); t += kMomentThreads / kAnchors) {
      const int row = stage * kStage + t + 1 + c;
      const auto* r = reinterpret_cast<const uint4*>(s.r.rows.at(row % Ring<D>::kRows));
      const auto* q = reinterpret_cast<const uint4*>(rows.q.v[t]);
      float2 squares{0, 0};
      const auto add = [&](uint32_t a, uint32_t b) {
        const float2 z{low_bf16(a) * low_bf16(b), high_bf16(a) * high_bf16(b)};
        squares = {squares.x + z.x * z.x, squares.y + z.y * z.y};
      };
      unrolled<D / 8>([&](int n) {
        const uint4 a = q[n];
        const uint4 b = r[n];
        add(a.x, b.x);
        add(a.y, b.y);
        add(a.z, b.z);
        add(a.w, b.w);
      });
      const bool valid =
          c >= kAnchors - pass.count && at.before_window + row >= p.begin_of(at.chunk, stage * kStage + t);
      s.bias[t][c] = valid ? -(squares.x + squares.y) / 2 : -INFINITY;
    }
    __syncthreads();
    return rows;
  }

  // The ring's row for anchor 16 n of a token.
  __device__ static int anchor_row(int stage, int t, int n) {
    return (stage * kStage + t + 1 + 16 * n) % Ring<D>::kRows;
  }

  // l = omega z^T - |z|^2 / 2, [16 features, anchors].
  __device__ __forceinline__ Acc<16, kAnchors> logits(int stage, int t) const {
    Acc<16, kAnchors> l = load_acc<16, kAnchors>(Corner<float, 0>{s.bias[t]});
    const StageRows<D>& q = s.stages[stage % 2].q;
    unrolled<D / 16>([&](int k) {
      const uint32_t pairs[2] = {q.packed(t, 16 * k, 0), q.packed(t, 16 * k, 1)};
      unrolled<kAnchors / 16>([&](int n) {
        Operand<16, 16> z = load<16, 16>(s.r.from(anchor_row(stage, t, n)).from(0, 16 * k));
        unrolled<2, 2>([&](int i, int j) { z.v[i][j] = multiply_pairs(z.v[i][j], pairs[j]); });
        mma(l, columns<16>(omega, 16 * k), z, 0, 16 * n);
      });
    });
    return l;
  }

  // psi = 2^(l log2(e) - shift). `sums` gets this lane's part of s.
  __device__ __forceinline__ static Operand<16, kAnchors> weights(Acc<16, kAnchors>& l, float shift, float (&sums)[2]) {
    for_each(l, [&](float& x, int i, int) {
      x = fast_exp2(x * kLog2E - shift);
      sums[i] += x;
    });
    return to_operand(l);
  }

  // 64 columns of G = psi U.
  __device__ __forceinline__ Acc<16, 64> moments(const Operand<16, kAnchors>& psi, int stage, int t, int first) const {
    Acc<16, 64> g{};
    unrolled<kAnchors / 16>(
        [&](int n) { mma_nn(g, columns<16>(psi, 16 * n), s.u.from(anchor_row(stage, t, n)).from(0, first)); });
    return g;
  }

  // Leaves the sums of term(i, j) over the warp's features for the end of the stage.
  template <class Term>
  __device__ __forceinline__ void keep_column_sums(int t, int first, Term term) const {
    float parts[16];
    unrolled<16>([&](int j) { parts[j] = term(0, j) + term(1, j); });
    const float2 sums = sum_columns(parts);
    store_pair(&s.column_sums[t][warp_id()][first + 2 * lane_id()], sums.x, sums.y);
  }

  // The warps' sums for columns first + 2 lane and the next, added with the given weights.
  __device__ __forceinline__ float2 mix_warps(int t, int first, const float (&weight)[kMomentWarps]) const {
    float2 total{0, 0};
    unrolled<kMomentWarps>([&](int warp) {
      const float2 x = load_pair(&s.column_sums[t][warp][first + 2 * lane_id()]);
      total = {total.x + weight[warp] * x.x, total.y + weight[warp] * x.y};
    });
    return total;
  }
};

// Empties a warp's part of M and a, or of their gradients' sums.
template <int Count>
__device__ __forceinline__ void clear_state(Acc<16, 64> (&matrix)[Count], float (&vector)[2]) {
  unrolled<Count>([&](int h) { matrix[h] = {}; });
  vector[0] = vector[1] = 0;
}

template <int D>
struct OutputTiles {
  MomentTiles<D> moments;
  float2 scales[kStage][kMomentWarps];  // Each warp's shift, and its s . a.
  float log_z[kChunk];
};

// M += chi v^T,  a += chi,  o = column sums of (M * G) / (s . a).  M is [64 features, D], G has the same shape.
// Each warp shifts psi by its own maximum over the valid anchors.
template <int D, bool Documents>
__global__ void __launch_bounds__(kMomentThreads, 2) linsimp_sweep_outputs(Problem p, Pass pass, OutputParts out) {
  p.know<Documents>();
  auto& s = shared_as<OutputTiles<D>>();
  const Place at(p, pass);
  if (at.chunk.start < pass.age) return;
  const MomentSweep<D, false> sweep(p, pass, at, s.moments);
  const Boundaries boundaries = Boundaries::of(p.documents, at.chunk);
  const int feature = at.slice * kSlice + 16 * warp_id();
  Acc<16, 64> m[D / 64];
  float a[2];
  unrolled<D / 64>([&](int h) { m[h] = load_acc<16, 64>(offset(p.states.matrix(at.chunk), feature, 64 * h)); });
  unrolled<2>([&](int i) { a[i] = p.states.vector(at.chunk)[feature + row_of(i)]; });

  for (int stage = 0; stage < at.stages(); ++stage) {
    const Stage<D>& rows = sweep.begin(stage);
#pragma unroll 1
    for (int t = 0; t < at.tokens_in(stage); ++t) {
      Acc<16, kAnchors> l = sweep.logits(stage, t);
      if (boundaries.starts_at(stage * kStage + t)) clear_state(m, a);
      float top = kLowestLogit;
      for_each(l, [&](float x, int, int) { top = fmaxf(top, x); });
      top = across_warp(top, Max{}) * kLog2E;
      float sums[2] = {};
      const Operand<16, kAnchors> psi = sweep.weights(l, top, sums);
      float chi[2];
      unrolled<2>([&](int i) { a[i] += chi[i] = rows.chi.v[t][16 * warp_id() + row_of(i)]; });
      const float total = across_warp(sums[0] * a[0] + sums[1] * a[1]);
      if (lane_id() == 0) s.scales[t][warp_id()] = {top, total};
      unrolled<D / 64>([&](int h) {
        add_outer(m[h], chi, rows.v, t, 64 * h);
        const Acc<16, 64> g = sweep.moments(psi, stage, t, 64 * h);
        sweep.keep_column_sums(t, 64 * h, [&](int i, int j) { return m[h].v[i][j] * g.v[i][j]; });
      });
    }
    __syncthreads();
    for (int t = warp_id(); t < at.tokens_in(stage); t += kMomentWarps) {
      float top = -INFINITY;
      float total = 0;
      float weight[kMomentWarps];
      unrolled<kMomentWarps>([&](int warp) { top = fmaxf(top, s.scales[t][warp].x); });
      unrolled<kMomentWarps>([&](int warp) {
        weight[warp] = fast_exp2(s.scales[t][warp].x - top);
        total += weight[warp] * s.scales[t][warp].y;
      });
      const float inverse = total == 0 ? 0 : 1 / total;
      float* o = out.o.at(at.slice, at.chunk.row(stage * kStage + t), at.chunk.column + 2 * lane_id());
      unrolled<D / 64>([&](int h) {
        const float2 sum = sweep.mix_warps(t, 64 * h, weight);
        // The compiler splits a plain store here in two, each using half of its sectors.
        __stwb(reinterpret_cast<float2*>(o + 64 * h), make_float2(sum.x * inverse, sum.y * inverse));
      });
      if (lane_id() == 0) s.log_z[stage * kStage + t] = top + log2f(total);
    }
  }
  __syncthreads();
  if (const int t = static_cast<int>(threadIdx.x); t < at.chunk.size)
    out.log_z_of(p, at.slice, at.chunk)[t] = s.log_z[t];
}

template <int D>
struct KeyTiles {
  MomentTiles<D> moments;
  QueryScalars scalars;
  alignas(16) float dchi[kStage][kSlice];
};

// From the last token down:  SM += G * do,  Sa -= delta s,  dchi = SM v + Sa,  dv = SM^T chi.  SM is [64 features, D].
template <int D, bool Documents>
__global__ void __launch_bounds__(kMomentThreads, 2) linsimp_sweep_keys(Problem p, Pass pass, KeyParts out) {
  p.know<Documents>();
  auto& s = shared_as<KeyTiles<D>>();
  const Place at(p, pass);
  if (at.chunk.start < pass.age) return;
  const MomentSweep<D, true> sweep(p, pass, at, s.moments);
  const Boundaries boundaries = Boundaries::of(p.documents, at.chunk);
  s.scalars.load(p, at.chunk);
  Acc<16, 64> sm[D / 64] = {};
  float sa[2] = {};  // This lane's part.

  for (int stage = at.stages() - 1; stage >= 0; --stage) {
    const Stage<D>& rows = sweep.begin(stage);
#pragma unroll 1
    for (int t = at.tokens_in(stage) - 1; t >= 0; --t) {
      Acc<16, kAnchors> l = sweep.logits(stage, t);
      float sums[2] = {};
      const Operand<16, kAnchors> psi = sweep.weights(l, s.scalars.log_z[stage * kStage + t], sums);
      float chi[2];
      float dchi[2];
      unrolled<2>([&](int i) {
        chi[i] = rows.chi.v[t][16 * warp_id() + row_of(i)];
        dchi[i] = sa[i] -= s.scalars.delta[stage * kStage + t] * sums[i];
      });
      unrolled<D / 64>([&](int h) {
        const Acc<16, 64> g = sweep.moments(psi, stage, t, 64 * h);
        unrolled<8>([&](int j) {
          const float2 d_o = rows.d_o.pair(t, 64 * h, j);
          const float2 v = rows.v.pair(t, 64 * h, j);
          unrolled<2>([&](int i) {
            dchi[i] += (sm[h].v[i][2 * j] += g.v[i][2 * j] * d_o.x) * v.x;
            dchi[i] += (sm[h].v[i][2 * j + 1] += g.v[i][2 * j + 1] * d_o.y) * v.y;
          });
        });
        sweep.keep_column_sums(t, 64 * h, [&](int i, int j) { return sm[h].v[i][j] * chi[i]; });
      });
      unrolled<2>([&](int i) {
        const float total = across_row(dchi[i]);
        if (lane_col() == 0) s.dchi[t][16 * warp_id() + row_of(i)] = total;
      });
      if (boundaries.starts_at(stage * kStage + t)) clear_state(sm, sa);
    }
    __syncthreads();
    for (int t = warp_id(); t < at.tokens_in(stage); t += kMomentWarps) {
      const int64_t row = at.chunk.row(stage * kStage + t);
      put(out.dchi.at(row, at.first_feature + 2 * lane_id()), load_pair(&s.dchi[t][2 * lane_id()]), pass);
      unrolled<D / 64>([&](int h) {
        put(out.dv.at(at.slice, row, at.chunk.column + 64 * h + 2 * lane_id()),
            sweep.mix_warps(t, 64 * h, {1, 1, 1, 1}), pass);
      });
    }
  }

  unrolled<2>([&](int i) {
    const int feature = at.slice * kSlice + 16 * warp_id() + row_of(i);
    unrolled<D / 64, 8>([&](int h, int j) {
      put(out.sums.matrix(at.chunk).at(feature, 64 * h + col_of(2 * j)), {sm[h].v[i][2 * j], sm[h].v[i][2 * j + 1]},
          pass);
    });
    const float total = across_row(sa[i]);
    if (lane_col() == 0) put(out.sums.vector(at.chunk) + feature, total, pass);
  });
}

Grid moment_grid(const Problem& p, size_t shared_bytes) {
  return {p.chunks.count(), p.slices(), kMomentThreads, static_cast<int64_t>(shared_bytes)};
}

template <int D>
void launch_output_sweep(const Problem& p, const Pass& pass, const OutputParts& out, cudaStream_t stream) {
  launch(p.documents != nullptr ? linsimp_sweep_outputs<D, true> : linsimp_sweep_outputs<D, false>,
         moment_grid(p, sizeof(OutputTiles<D>)), stream, p, pass, out);
}

template <int D>
void launch_key_sweep(const Problem& p, const Pass& pass, const KeyParts& out, cudaStream_t stream) {
  launch(p.documents != nullptr ? linsimp_sweep_keys<D, true> : linsimp_sweep_keys<D, false>,
         moment_grid(p, sizeof(KeyTiles<D>)), stream, p, pass, out);
}

}  // namespace

void tensor_sweep(const Problem& p, const Pass& pass, const OutputParts& out, cudaStream_t stream) {
  (p.chunks.head_dim == 64 ? launch_output_sweep<64> : launch_output_sweep<128>)(p, pass, out, stream);
}

void tensor_sweep(const Problem& p, const Pass& pass, const KeyParts& out, cudaStream_t stream) {
  (p.chunks.head_dim == 64 ? launch_key_sweep<64> : launch_key_sweep<128>)(p, pass, out, stream);
}

}  // namespace facet::cuda::linsimp
