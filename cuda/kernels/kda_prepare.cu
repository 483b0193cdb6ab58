// Everything about a KDA chunk that does not depend on the state. kda.cuh has the equations.

#include "kernels/kda_strip.cuh"

namespace facet::cuda::kda {
namespace {

using namespace tile;

template <int D>
struct PrepareTiles {
  Shared<kChunk, D> q, k;  // Then the factored q and k of each level, and at last Qg and W.
  Shared<kChunk, D> kr;
  Shared<kChunk, kChunk, float> l;  // Then (I + L)^-1.
  Shared<kChunk, kChunk> a;         // kLift A / s in fp16, and then B.
  Shared<kChunk, kChunk> inverse;   // In fp16.
  alignas(16) float beta[kChunk];
};

// Fills s.a and the lower blocks of s.l. A level has up to eight blocks to multiply: four of A, then four of L.
template <int D>
__device__ __forceinline__ void pair_tokens(PrepareTiles<D>& s, const PackedStrip& q, const PackedStrip& k,
                                            const Strip& g, const Boundaries& boundaries) {
  constexpr int kWarps = D / 16;
  constexpr int kTasks = 2 * kBlocks / kWarps;
  const auto keep = [&](bool of_a, int row, int col, Block x) {
    for_each(x, [&](float& value, int i, int j) {
      value *= of_a ? 1 / kLift : s.beta[16 * row + row_of(i)] / (kLift * kLift);
      if (!boundaries.together(16 * row + row_of(i), 16 * col + col_of(j))) value = 0;
    });
    if (of_a) {
      store(s.a.from(16 * row, 16 * col), to_operand<kHalf>(x));
      if (row != col) store(s.a.from(16 * col, 16 * row), Block{});
    } else {
      store(s.l.from(16 * row, 16 * col), x);
    }
  };
  const int own = warp_id() % kBlocks;
  Block diagonal[kTasks] = {};
#pragma unroll 1
  for (int shift = 0; shift <= 6; ++shift) {
    const int level = 32 >> shift;
    __syncthreads();
    unrolled<kBlocks>([&](int block) {
      const Block factors = level_factors(g, block, level);
      store(s.q.from(16 * block, 16 * warp_id()), transposed(factored(columns<16>(q, 16 * block), factors)));
      store(s.k.from(16 * block, 16 * warp_id()), transposed(factored(columns<16>(k, 16 * block), factors)));
    });
    __syncthreads();
    const int row = level == 32 ? 2 + own / 2 : (level == 16 ? 2 * own + 1 : own);
    const int col = level == 32 ? own % 2 : (level == 16 ? 2 * own : own);
    unrolled<kTasks>([&](int task) {
      const bool of_a = task * kWarps + warp_id() < kBlocks;
      if (row >= kBlocks || (level == 0 && !of_a)) return;
      Block products{};
      add_token_products<kHalf>(products, of_a ? s.q : s.k, row, s.k, col);
      if (row != col) {
        keep(of_a, row, col, products);
        return;
      }
      for_each(diagonal[task], [&](float& value, int i, int j) {
        if (row_of(i) >= col_of(j) && meet_at(level, row_of(i), col_of(j))) value = products.v[i][j];
      });
    });
  }
  unrolled<kTasks>([&](int task) { keep(task * kWarps + warp_id() < kBlocks, own, own, diagonal[task]); });
  __syncthreads();
}

// Replaces L by (I + L)^-1, by forward substitution in fp32. A thread solves one column, 16 rows at a time.
__device__ __forceinline__ void invert(Shared<kChunk, kChunk, float>& l) {
  const int col = static_cast<int>(threadIdx.x);
#pragma unroll 1
  for (int top = 0; top < kChunk; top += 16) {
    float x[16] = {};
    const auto subtract = [&](int row, int first, const float* known, int count) {
      const float4 four = *reinterpret_cast<const float4*>(l.at(top + row, first));
      const float factors[4] = {four.x, four.y, four.z, four.w};
      unrolled<4>([&](int n) {
        if (n < count) x[row] -= factors[n] * known[n];
      });
    };
    if (col < kChunk) {
      unrolled<16>([&](int row) { x[row] = top + row == col ? 1 : 0; });
      // The warp's columns are zero above its first.
#pragma unroll 1
      for (int first = warp_id() * kWarpSize; first < top; first += 4) {
        float known[4];
        unrolled<4>([&](int n) { known[n] = *l.at(first + n, col); });
        unrolled<16>([&](int row) { subtract(row, first, known, 4); });
      }
      unrolled<16, 4>([&](int row, int n) {
        if (4 * n < row) subtract(row, top + 4 * n, &x[4 * n], row - 4 * n);
      });
    }
    __syncthreads();
    if (col < kChunk) unrolled<16>([&](int row) { *l.at(top + row, col) = x[row]; });
  }
  __syncthreads();
}

// Q, K [64, D] to B, M [64, 64], Qg, W, Kr [64, D] and e^G_C [D]. A block takes a chunk, a warp a strip.
template <int D, bool Plain>
__global__ void __launch_bounds__(2 * D, 1) kda_prepare_chunks(Problem p) {
  constexpr int kThreads = 2 * D;
  auto& s = shared_as<PrepareTiles<D>>();
  const Chunk chunk = p.chunks[blockIdx.x];
  const Inputs in = p.in.known<D, Plain>();
  fetch_keys(s.q, s.k, in, chunk);
  load_betas(s.beta, in, chunk);
  const Boundaries boundaries = Boundaries::of(in.documents, chunk);
  const Strip g = load_decay_sums(in, chunk, boundaries, s.l.data);
  wait_loads();
  __syncthreads();
  const PackedStrip q = load_strip(s.q);
  const PackedStrip k = load_strip(s.k);

  pair_tokens(s, q, k, g, boundaries);
  invert(s.l);
  const int top = 16 * warp_id();  // The first four warps also take rows of the [64, 64] matrices.
  if (top < kChunk) {
    Strip m = load_acc<16, kChunk>(s.l.from(top));
    store(s.inverse.from(top), to_operand<kHalf>(m));
    for_each(m, [&](float& x, int, int j) { x *= s.beta[col_of(j)]; });
    store(offset(p.saved.m, chunk.index * kChunk + top), m);
  }
  __syncthreads();

  // From lifted fp16 to bf16.
  const auto times_m = [&](const PackedStrip& x, float scale) {
    Strip y{};
    mma_nn<kHalf>(y, x, s.inverse.from());
    for_each(y, [&](float& value, int, int j) { value *= s.beta[col_of(j)] * (scale / kLift); });
    return to_operand(y);
  };
  if (top < kChunk) {
    const PackedStrip b = times_m(load<16, kChunk>(s.a.from(top)), in.scale);
    __syncwarp();
    store(s.a.from(top), b);
  }
  const float last[2] = {last_of(g, 0), last_of(g, 1)};
  const auto from_start = [&](int i, int j) { return boundaries.sees_entering(col_of(j)) ? fast_exp2(g.v[i][j]) : 0; };
  const auto to_end = [&](int i, int j) {
    return boundaries.adds_to_leaving(col_of(j)) ? fast_exp2(last[i] - g.v[i][j] + kLiftBits) : 0;
  };
  store_strip(s.q, scaled(q, [&](int i, int j) { return in.scale * from_start(i, j); }));
  store_strip(s.k, scaled(k, [&](int i, int j) { return -from_start(i, j); }));
  store_strip(s.kr, times_m(scaled<kHalf>(k, to_end), 1));
  unrolled<2>([&](int i) {
    if (lane_col() != 0) return;
    *p.saved.decay.at(chunk.index, 16 * warp_id() + row_of(i)) = boundaries.none() ? fast_exp2(last[i]) : 0;
  });
  __syncthreads();

  const auto keep = [&](View<bf16> to, auto& from) {
    store_rows<kThreads>(offset(to, chunk.index * kChunk), from, 0, kChunk);
  };
  keep(p.saved.qg, s.q);
  keep(p.saved.w, s.k);
  keep(p.saved.kr, s.kr);
  keep(p.saved.b, s.a);
}

template <int D>
void launch_prepare(const Problem& p, cudaStream_t stream) {
  launch(p.in.plain() ? kda_prepare_chunks<D, true> : kda_prepare_chunks<D, false>,
         {p.chunks.count(), 1, 2 * D, sizeof(PrepareTiles<D>)}, stream, p);
}

}  // namespace

void prepare_chunks(const Problem& p, cudaStream_t stream) {
  (p.chunks.head_dim == 64 ? launch_prepare<64> : launch_prepare<128>)(p, stream);
}

}  // namespace facet::cuda::kda
