// The gradients of a KDA chunk, given S, Y and their gradients dS and dY from the scans:
//
//   N = M Y      dv = dY      dbeta = dv . N / beta^2      P = s tril(dO N^T)      R = -strict_tril(dv N^T)
//   dq_i = s (dO S^T)_i * e^G_i + sum_j P_ij k_j * E_ij
//   r_i = -(dv S^T)_i * e^G_i + sum_j R_ij k_j * E_ij
//   e_j = (N dS^T)_j * e^(G_C - G_j)         c_j = e_j + sum_i (P_ij q_i + R_ij k_i) * E_ij         dk = r + c
//   dG = q * dq + k * (r - c), and its last row also gets sum_j k_j * e_j + e^G_C * rowsum(S * dS)
//   dlog_decay = the running sums of dG from the last token
//
// Each pair of tokens adds one amount to dG_i and takes it from dG_j, and the running sums rely on those cancelling.
// So both are made from the same rounded operands, and terms with i = j, which can dwarf the rest, are left out.
//
// Every product with N, S or their gradients sums over the values, so those are taken in slices of D columns.

#include "kernels/kda_strip.cuh"
#include "kernels/reduce.cuh"

namespace facet::cuda::kda {
namespace {

using namespace tile;

template <int D>
struct GradientTiles {
  Shared<kChunk, D> d_o, dv;  // Then q and k, and at last dq and dk.
  union {
    Shared<kChunk, D> n[2];      // N as a sum of two bf16.
    Shared<D, kChunk, float> g;  // Later, the strips of G.
  };
  Shared<kChunk, kChunk> p, r;  // In fp16. Before that, M as a sum of two bf16.
  alignas(16) float beta[kChunk];
  alignas(16) float dots[D / 16][kChunk];
};

// D columns of the values, from `first` on. The last slice may end a run early, and its rest then reads as zeros.
template <int D>
struct ValueSlice {
  static constexpr int kRuns = D / kValueRun;

  const Chunk& chunk;
  int64_t head_column;
  int first;
  int value_dim;

  __device__ bool has(int run) const { return run == 0 || first + D <= value_dim; }
  __device__ View<bf16> rows(const FloatView& x, int run) const {
    return rows_of(x, chunk, head_column + first + (has(run) ? run * kValueRun : 0));
  }

  __device__ __forceinline__ void fetch(Shared<kChunk, D>& to, const FloatView& from) const {
    unrolled<kRuns>([&](int run) {
      load_async<kChunk, kValueRun, 2 * D>(to.from(0, run * kValueRun), rows(from, run), 0, has(run) ? chunk.size : 0);
    });
    commit_loads();
  }

  __device__ __forceinline__ void write(const FloatView& to, Shared<kChunk, D>& from) const {
    unrolled<kRuns>([&](int run) {
      if (has(run)) store_rows<kChunk, kValueRun, 2 * D>(rows(to, run), from.from(0, run * kValueRun), 0, chunk.size);
    });
  }

  // The warp's 16 values, of Y^T or its gradient.
  __device__ __forceinline__ PackedStrip strip_of(const Strips& values) const {
    if (!has(16 * warp_id() / kValueRun)) return {};
    return values.load<kChunk>(chunk.index, first / 16 + warp_id());
  }

  // The warp's 16 keys, of S or its gradient.
  __device__ __forceinline__ Operand<16, D> state_of(const Strips& states) const {
    Operand<16, D> x{};
    unrolled<kRuns>([&](int run) {
      if (!has(run)) return;
      const auto part = states.load<kValueRun>(chunk.index, warp_id(), (first + run * kValueRun) / 16);
      unrolled<2, kValueRun / 8>([&](int i, int j) { x.v[i][run * kValueRun / 8 + j] = part.v[i][j]; });
    });
    return x;
  }
};

// Leaves the warp's sum for each token in s.dots. `parts` is as for sum_columns().
template <int D>
__device__ __forceinline__ void keep_dots(GradientTiles<D>& s, float (&parts)[16]) {
  const float2 sums = sum_columns(parts);
  store_pair(&s.dots[warp_id()][2 * lane_id()], sums.x, sums.y);
}

// The sum of the warps' parts in s.dots, for one token.
template <int D>
__device__ __forceinline__ float sum_dots(GradientTiles<D>& s, int t) {
  float sum = 0;
  unrolled<D / 16>([&](int warp) { sum += s.dots[warp][t]; });
  return sum;
}

// Returns x rounded to bf16, and leaves the rest in x.
__device__ __forceinline__ PackedStrip split_off(Strip& x) {
  const PackedStrip rounded = to_operand(x);
  for_each(x, [&](float& value, int i, int j) { value -= element(rounded, i, j); });
  return rounded;
}

// Fills s.n, s.dv and each warp's part of dbeta. Here a warp's strip is of value channels.
template <int D>
__device__ __forceinline__ void solve_values(GradientTiles<D>& s, const PackedStrip& y, const PackedStrip& dv) {
  Strip n{};
  mma_nt(n, y, s.p.from());
  mma_nt(n, y, s.r.from());
  float dots[16] = {};
  for_each(n, [&](float value, int i, int j) {
    const float inverse = __fdividef(1, s.beta[col_of(j)]);
    dots[j] += (value * inverse) * (element(dv, i, j) * inverse);
  });
  keep_dots(s, dots);
  store_strip(s.dv, dv);
  store_strip(s.n[0], split_off(n));
  store_strip(s.n[1], to_operand(n));
}

// The ten lower blocks of each of P and R, spread over the warps.
template <int D>
struct PairGradients {
  static constexpr int kWarps = D / 16;
  static constexpr int kLowerBlocks = kBlocks * (kBlocks + 1) / 2;
  static constexpr int kOwnBlocks = ceil_div(2 * kLowerBlocks, kWarps);

  GradientTiles<D>& s;
  Block blocks[kOwnBlocks];

  __device__ static bool of_p() { return warp_id() % 2 == 0; }

  template <class Visit>
  __device__ __forceinline__ void for_own_blocks(Visit visit) {
    unrolled<kOwnBlocks>([&](int n) {
      const int index = (n * kWarps + warp_id()) / 2;
      const int row = index < 1 ? 0 : (index < 3 ? 1 : (index < 6 ? 2 : 3));
      if (index < kLowerBlocks) visit(blocks[n], row, index - row * (row + 1) / 2);
    });
  }

  // Adds a slice's dO N^T and dv N^T.
  __device__ __forceinline__ void multiply() {
    for_own_blocks([&](Block& x, int row, int col) {
#pragma unroll 1
      for (auto& n : s.n) add_token_products<Format::kBF16>(x, of_p() ? s.d_o : s.dv, row, n, col);
    });
  }

  // Fills s.p and s.r, lifted so that the largest entry is kLift. Returns that entry's true size.
  __device__ __forceinline__ float finish(float scale, const Boundaries& boundaries) {
    float largest = 0x1p-76F;  // Keeps the factors to and from fp16 inside fp32's range.
    for_own_blocks([&](Block& x, int row, int col) {
      for_each(x, [&](float& value, int i, int j) {
        const int later = 16 * row + row_of(i);
        const int earlier = 16 * col + col_of(j);
        const bool kept = later - earlier >= (of_p() ? 0 : 1) && boundaries.together(later, earlier);
        value = kept ? value * (of_p() ? scale : -1) : 0;
        largest = fmaxf(largest, fabsf(value));
      });
    });
    largest = block_max(largest);
    const float lift = kLift / largest;
    for_own_blocks([&](Block& x, int row, int col) {
      for_each(x, [&](float& value, int, int) { value *= lift; });
      store((of_p() ? s.p : s.r).from(16 * row, 16 * col), to_operand<kHalf>(x));
    });
    return largest;
  }
};

// The gradients of one strip of key channels.
template <int D>
struct StripGradients {
  GradientTiles<D>& s;
  float lower;  // Undoes the lifts of P or R and of two level factors.
  Strip dq, dk, dg;
  float state_dots[2];

  // Once the states are multiplied, two tiles hold q and k. Reading them again for each block saves registers.
  __device__ Shared<kChunk, D>& queries() const { return s.d_o; }
  __device__ Shared<kChunk, D>& keys() const { return s.dv; }
  __device__ __forceinline__ static PackedBlock block_of(Shared<kChunk, D>& x, int block) {
    return load_transposed<16, 16>(x.from(16 * block, 16 * warp_id()));
  }

  // Adds a slice's S dO^T to dq, S dv^T to dk, dS N^T to dg, and the lane's part of rowsum(S * dS) to state_dots.
  __device__ __forceinline__ void multiply_states(const Operand<16, D>& state, const Operand<16, D>& dstate) {
    mma_nt(dq, state, s.d_o.from());
    mma_nt(dk, state, s.dv.from());
#pragma unroll 1
    for (auto& n : s.n) mma_nt(dg, dstate, n.from());
    unrolled<2, D / 4>([&](int i, int j) { state_dots[i] += element(state, i, j) * element(dstate, i, j); });
  }

  // Turns those products into the terms that pass through the state.
  __device__ __forceinline__ void decay_state_terms(const Strip& g, float scale, const Boundaries& boundaries) {
    store(s.g.from(16 * warp_id()), g);
    const PackedStrip q = load_strip(queries());
    const PackedStrip k = load_strip(keys());
    unrolled<2>([&](int i) {
      const float last = last_of(g, i);
      float to_last = 0;
      unrolled<kChunk / 4>([&](int j) {
        const float decay = boundaries.sees_entering(col_of(j)) ? fast_exp2(g.v[i][j]) : 0;
        const float r = -dk.v[i][j] * decay;
        const float e = dg.v[i][j] * (boundaries.adds_to_leaving(col_of(j)) ? fast_exp2(last - g.v[i][j]) : 0);
        const float moved = col_of(j) == kChunk - 1 ? 0 : element(k, i, j) * e;
        to_last += moved;
        dq.v[i][j] *= scale * decay;
        dk.v[i][j] = r + e;
        dg.v[i][j] = element(q, i, j) * dq.v[i][j] + element(k, i, j) * r - moved;
      });
      to_last = across_row(to_last) + (boundaries.none() ? fast_exp2(last) : 0) * across_row(state_dots[i]);
      if (lane_id() % 4 == 3) dg.v[i][kChunk / 4 - 1] += to_last;
    });
  }

  // The pairs of one level with i in block `row` and j in block `col`. `mask` keeps them.
  __device__ __forceinline__ void add_pairs(int level, int row, int col, const PackedBlock& mask) {
    const auto masked = [&](PackedBlock x) {
      unrolled<2, 2>([&](int i, int j) { x.v[i][j] &= mask.v[i][j]; });
      return x;
    };
    const auto p = s.p.from(16 * row, 16 * col);
    const auto r = s.r.from(16 * row, 16 * col);
    const Strip g = load_acc<16, kChunk>(s.g.from(16 * warp_id()));  // Only the parts in use are read.
    const Block later = level_factors(g, row, level);
    const Block earlier = row == col ? later : level_factors(g, col, level);
    const PackedBlock q_i = factored(block_of(queries(), row), later);
    const PackedBlock k_i = factored(block_of(keys(), row), later);
    const PackedBlock k_j = row == col ? k_i : factored(block_of(keys(), col), earlier);
    Block to_q{};
    Block to_r{};
    Block to_c{};
    mma<kHalf>(to_q, k_j, masked(load<16, 16>(p)));
    mma<kHalf>(to_r, k_j, masked(load<16, 16>(r)));
    mma<kHalf>(to_c, q_i, masked(load_transposed<16, 16>(p)));
    mma<kHalf>(to_c, k_i, masked(load_transposed<16, 16>(r)));
    unrolled<2, 4>([&](int i, int j) {
      to_q.v[i][j] *= lower;
      to_r.v[i][j] *= lower;
      to_c.v[i][j] *= lower;
      dq.v[i][4 * row + j] += later.v[i][j] * to_q.v[i][j];
      dk.v[i][4 * row + j] += later.v[i][j] * to_r.v[i][j];
      dk.v[i][4 * col + j] += earlier.v[i][j] * to_c.v[i][j];
      if (level == 0) return;
      dg.v[i][4 * row + j] += element<kHalf>(q_i, i, j) * to_q.v[i][j] + element<kHalf>(k_i, i, j) * to_r.v[i][j];
      dg.v[i][4 * col + j] -= element<kHalf>(k_j, i, j) * to_c.v[i][j];
    });
  }

  // One block of pairs in each turn of a loop. In straight code the compiler overlaps them and runs out of registers.
  __device__ __forceinline__ void add_all_pairs() {
    constexpr int kOffDiagonal = kBlocks * (kBlocks - 1) / 2;
    constexpr int kDiagonalLevels = 5;
    const PackedBlock all{{{~0U, ~0U}, {~0U, ~0U}}};
#pragma unroll 1
    for (int step = 0; step < kOffDiagonal; ++step) {
      __syncwarp();
      unrolled<kBlocks, kBlocks>([&](int row, int col) {
        if (col < row && step == row * (row - 1) / 2 + col) add_pairs(row / 2 == col / 2 ? 16 : 32, row, col, all);
      });
    }
#pragma unroll 1
    for (int step = 0; step < kDiagonalLevels * kBlocks; ++step) {
      __syncwarp();
      const int level = 8 >> (step / kBlocks);
      PackedBlock mask;
      unrolled<2, 2>([&](int i, int j) {
        mask.v[i][j] = (meet_at(level, row_of(i), col_of(2 * j)) ? 0xffffU : 0) |
                       (meet_at(level, row_of(i), col_of(2 * j + 1)) ? 0xffff0000U : 0);
      });
      unrolled<kBlocks>([&](int block) {
        // That is, step % kBlocks == block. Given an equality, the compiler indexes the strips by the step, which
        // moves them from registers to memory.
        if (((0x11111U << block >> step) & 1) != 0) add_pairs(level, block, block, mask);
      });
    }
  }
};

// A block takes a chunk, and a warp a strip: first of each slice of the values, then of the keys.
template <int D, bool Plain>
__global__ void __launch_bounds__(2 * D, 1) kda_chunk_gradients(Problem p, Scanned back, Gradients grad) {
  constexpr int kThreads = 2 * D;
  auto& s = shared_as<GradientTiles<D>>();
  const Chunk chunk = p.chunks[blockIdx.x];
  const Inputs in = p.in.known<D, Plain>();
  const int t = static_cast<int>(threadIdx.x);
  PairGradients<D> pairs{s};
  StripGradients<D> strip{s};
  float dbeta = 0;
  for (int first = 0; first < in.value_dim; first += D) {
    const ValueSlice<D> slice{chunk, in.value_column(chunk), first, in.value_dim};
    slice.fetch(s.d_o, grad.d_o);
    const PackedStrip y = slice.strip_of(p.saved.scanned.values);
    const PackedStrip dv = slice.strip_of(back.values);
    if (first == 0) {
      if (const int top = 16 * warp_id(); top < kChunk) {
        Strip m = load_acc<16, kChunk>(offset(p.saved.m, chunk.index * kChunk + top));
        store(s.p.from(top), split_off(m));
        store(s.r.from(top), m);
      }
      load_betas(s.beta, in, chunk);
    }
    wait_loads();
    __syncthreads();
    solve_values(s, y, dv);
    __syncthreads();

    slice.write(grad.dv, s.dv);
    if (t < chunk.size) dbeta += sum_dots(s, t);
    pairs.multiply();
    strip.multiply_states(slice.state_of(p.saved.scanned.states), slice.state_of(back.states));
    __syncthreads();
  }

  if (t < chunk.size) *grad.dbeta.at(chunk.row(t), chunk.head) = dbeta;
  fetch_keys(strip.queries(), strip.keys(), in, chunk);
  const Boundaries boundaries = Boundaries::of(in.documents, chunk);
  strip.lower = pairs.finish(in.scale, boundaries) / (kLift * kLift * kLift);
  const Strip g = load_decay_sums(in, chunk, boundaries, s.dots[0]);
  wait_loads();
  __syncthreads();
  strip.decay_state_terms(g, in.scale, boundaries);
  strip.add_all_pairs();

  __syncwarp();
  store_strip(s.d_o, to_operand(strip.dq));
  store_strip(s.dv, to_operand(strip.dk));
  running_sums<true>(strip.dg, boundaries);
  // A document's first decay meets no state. Its sum holds only what rounding left.
  for_each(strip.dg, [&](float& value, int, int j) { value = boundaries.starts_at(col_of(j)) ? 0 : value; });
  if (in.head_decay) {
    float parts[16];
    unrolled<16>([&](int j) { parts[j] = strip.dg.v[0][j] + strip.dg.v[1][j]; });
    keep_dots(s, parts);
  } else {
    const View<float> dlog_decay = offset(grad.dlog_decay, chunk.row(), chunk.column + 16 * warp_id());
    for_each(strip.dg, [&](float value, int i, int j) {
      if (col_of(j) < chunk.size) *dlog_decay.at(col_of(j), row_of(i)) = value;
    });
  }
  __syncthreads();
  if (in.head_decay && t < chunk.size) *grad.dlog_decay.at(chunk.row(t), chunk.head) = sum_dots(s, t);
  store_rows<kThreads>(rows_of(grad.dq, chunk, chunk.column), s.d_o, 0, chunk.size);
  store_rows<kThreads>(rows_of(grad.dk, chunk, chunk.column), s.dv, 0, chunk.size);
}

template <int D>
void launch_gradients(const Problem& p, const Scanned& back, const Gradients& grad, cudaStream_t stream) {
  launch(p.in.plain() ? kda_chunk_gradients<D, true> : kda_chunk_gradients<D, false>,
         {p.chunks.count(), 1, 2 * D, sizeof(GradientTiles<D>)}, stream, p, back, grad);
}

}  // namespace

void chunk_gradients(const Problem& p, const Scanned& back, const Gradients& grad, cudaStream_t stream) {
  (p.chunks.head_dim == 64 ? launch_gradients<64> : launch_gradients<128>)(p, back, grad, stream);
}

}  // namespace facet::cuda::kda
