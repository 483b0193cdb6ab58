#pragma once

// The tensor-core loops that attention and WinSimp share. The equations are in softmax.h.
//
// A block owns 64 queries or 64 keys of one head, and each of its four warps keeps 16 of them in registers. The other
// side streams through two stages of shared memory, which at under 40 KB leaves room for two blocks on any card.
// Tiles keep their places whatever the documents are. One that holds no pair is skipped, and one at an edge is masked.

#include <type_traits>

#include "kernels/documents.cuh"
#include "kernels/softmax.h"
#include "kernels/tile.cuh"

namespace facet::cuda::flash {

using namespace tile;

inline constexpr int kThreads = 128;
inline constexpr int kBlockRows = 64;
inline constexpr int kWarpRows = 16;

// The rows of a stage.
template <int D>
inline constexpr int kStep = 4096 / D;

template <int D>
using Rows = Operand<kWarpRows, D>;
template <int D>
using Sums = Acc<kWarpRows, D>;

struct Args {
  View<bf16> q, k, r, v, u, o, d_o;
  float* log_sums;
  float2* statistics =
      nullptr;  // Each query's log_sum and d_o . o, padded to whole blocks with values that give P = 0.
  Sequences sequences;
  int length, heads, all_heads, group, tiles, key_window, anchor_window;
  float scale;

  explicit Args(const SoftmaxProblem& p)
      : q(p.in.q),
        k(p.in.k),
        r(p.in.r),
        v(p.in.v),
        u(p.in.u),
        o(p.o),
        d_o(p.d_o),
        log_sums(p.saved.as<float>()),
        sequences(p.shape.sequences),
        length(p.shape.sequences.length),
        heads(p.shape.heads),
        all_heads(p.shape.sequences.count * heads),
        group(p.shape.group()),
        tiles(ceil_div(length, kBlockRows)),
        key_window(p.key_window),
        anchor_window(p.anchor_window),
        scale(p.scale) {}

  Grid grid() const { return {.blocks = int64_t{all_heads} * tiles, .threads = kThreads}; }
  Grid key_grid() const { return {.blocks = grid().blocks / group, .threads = kThreads}; }
  void take_statistics(Arena& scratch) { statistics = scratch.take_array<float2>(grid().blocks * kBlockRows); }
};

template <int D>
struct Stage {
  Shared<kStep<D>, D> x, y;  // Keys and values, or queries and their outputs' gradients.
  float2 statistics[kStep<D>];
};

// Outside a sweep, each warp moves its own rows through the same memory.
template <int D>
union Memory {
  Stage<D> stages[2];
  Shared<kWarpRows, D> rows[kThreads / kWarpSize][2];
};

// The positions begin <= t < end: the keys of a query, or the queries of a key.
struct Partners {
  int begin, end;

  __device__ bool holds(int t) const { return t >= begin && t < end; }
  __device__ bool covers(int first, int count) const { return first >= begin && first + count <= end; }
  __device__ bool touches(int first, int count) const { return first + count > begin && first < end; }
};

// The partners of a warp's rows at one anchor offset. Each lane holds those of its own two, so the whole warp must ask.
struct Band {
  Partners of_row[2];

  __device__ bool covers(int first, int count) const {
    return __all_sync(kAllLanes, of_row[0].covers(first, count) && of_row[1].covers(first, count));
  }
  __device__ bool touches(int first, int count) const {
    return __any_sync(kAllLanes, of_row[0].touches(first, count) || of_row[1].touches(first, count));
  }

  // Replaces the elements that pair no query and key, in a tile whose column 0 is position `first`.
  template <int Cols>
  __device__ __forceinline__ void mask(Acc<kWarpRows, Cols>& x, int first, float value) const {
    if (covers(first, Cols)) return;
    for_each(x, [&](float& s, int i, int j) { s = of_row[i].holds(first + col_of(j)) ? s : value; });
  }
};

// The same where every query sees its whole prefix, for which the warp's first row says all. Queries past the
// sequence's end need no mask: they are never written, and their statistics give P = 0.
template <bool OwnsKeys>
struct CausalBand {
  int row;

  __device__ bool touches(int first, int count) const {
    return OwnsKeys ? first + count > row : first < row + kWarpRows;
  }

  template <int Cols>
  __device__ __forceinline__ void mask(Acc<kWarpRows, Cols>& x, int first, float value) const {
    if (OwnsKeys ? first >= row + kWarpRows - 1 : first + Cols <= row + 1) return;
    for_each(x, [&](float& s, int i, int j) {
      const int ahead = first - row + col_of(j) - row_of(i);
      s = (OwnsKeys ? ahead >= 0 : ahead <= 0) ? s : value;
    });
  }
};

// Calls visit(row, col) for this thread's 16-byte pieces of a stage. It reads the thread's index anew each time, or the
// compiler would keep every piece's address through a sweep, and spill.
template <int D, class Visit>
__device__ __forceinline__ void for_each_step_piece(Visit visit) {
  constexpr int kPerRow = D / 8;
  constexpr int kRows = kThreads / kPerRow;
  unsigned thread = 0;
  asm volatile("mov.u32 %0, %%tid.x;" : "=r"(thread));
  const int row = thread / kPerRow;
  const int col = thread % kPerRow * 8;
  unrolled<kStep<D> / kRows>([&](int n) { visit(row + n * kRows, col); });
}

enum class Owner { kQueries, kKeys };

template <int D>
struct RowPair {
  Rows<D> x, y;
};

// A `Plain` block has no documents, window, anchors or shared keys, and spends no instruction on them.
template <int D, bool Plain = false>
class Block {
 public:
  // The blocks with the most work start first: late queries, or early keys. `group` heads share their keys.
  __device__ Block(const Args& args, Memory<D>& memory, Owner owner, int group = 1)
      : args(args), group(Plain ? 1 : group), owner_(owner), memory_(memory) {
    const int taken = owner == Owner::kKeys ? this->group : 1;
    head = blockIdx.x * taken % args.all_heads;
    const int rank = blockIdx.x * taken / args.all_heads;
    first = (owner == Owner::kQueries ? args.tiles - 1 - rank : rank) * kBlockRows;
  }

  __device__ int warp_first() const { return first + warp_id() * kWarpRows; }
  __device__ float bits_scale() const { return args.scale * kLog2E; }
  __device__ float* log_sums() const { return args.log_sums + int64_t{head} * args.length; }
  __device__ float2* statistics() const { return args.statistics + int64_t{head} * args.tiles * kBlockRows; }

  // This head's columns of this sequence's rows.
  template <class T>
  __device__ View<T> of(View<T> x, int64_t sequence_rows) const {
    return offset(x, head / args.heads * sequence_rows, head % args.heads * D);
  }
  __device__ View<bf16> of(View<bf16> x) const { return of(x, args.length); }
  __device__ View<bf16> of_shared(View<bf16> x) const { return offset(x, first_row(), head % args.heads / group * D); }

  // A position past the sequence's end counts as in its last document.
  __device__ DocumentSpan document(int position) const {
    if (Plain) return {0, args.length};
    return document_of(args.sequences, first_row() + min(position, args.length - 1));
  }

  // The keys of query i at anchor offset c: none, if there is no such query or its anchor lies before its document.
  __device__ Partners keys_of(int i, int c) const {
    const int begin = document(i).begin;
    const bool idle = i >= args.length || (c > 0 && i - c < begin);
    return {idle ? INT32_MAX : max(i - args.key_window + 1, begin), i + 1};
  }

  __device__ auto key_band(int c) const {
    if constexpr (Plain) {
      return CausalBand<false>{warp_first()};
    } else {
      return Band{{keys_of(warp_first() + row_of(0), c), keys_of(warp_first() + row_of(1), c)}};
    }
  }

  // Where the queries of key j end.
  __device__ int queries_end(int j) const { return Plain ? args.length : min(j + args.key_window, document(j).end); }

  // Moves on to the next head that shares these keys, if there is one.
  __device__ bool next_head() {
    if ((head + 1) % group == 0) return false;
    ++head;
    return true;
  }

  // The warp's rows of x, and of y from `back` positions earlier.
  __device__ __forceinline__ RowPair<D> read(View<bf16> x, View<bf16> y, int back = 0) const {
    start_read(0, x, 0);
    start_read(1, y, back);
    return {finish_read(0), finish_read(1)};
  }

  __device__ __forceinline__ Rows<D> read(View<bf16> x, int back = 0) const {
    start_read(0, x, back);
    return finish_read(0);
  }

  __device__ __forceinline__ void write(View<bf16> to, const Sums<D>& x) const {
    __syncwarp();
    store(own(0).from(), x);
    __syncwarp();
    store_rows<kWarpSize>(of_owned(to), own(0), warp_first(), args.length);
  }

  // Runs fill(stage, n) one step ahead of use(stage, n), for n in [begin, end).
  template <class Fill, class Use>
  __device__ __forceinline__ void pipeline(int begin, int end, Fill fill, Use use) const {
    __syncthreads();
    fill(memory_.stages[begin & 1], begin);
    commit_loads();
#pragma unroll 1
    for (int n = begin; n < end; ++n) {
      wait_loads();
      __syncthreads();
      if (n + 1 < end) fill(memory_.stages[(n + 1) & 1], n + 1);
      commit_loads();
      use(memory_.stages[n & 1], n);
    }
    __syncthreads();
  }

  // Starts loading the rows of x from `position` on, with zeros past the sequence's end.
  __device__ __forceinline__ void load_step(Shared<kStep<D>, D>& to, View<bf16> x, int position) const {
    for_each_step_piece<D>([&](int row, int col) {
      copy_async(to.at(row, col), x.at(min(position + row, args.length - 1), col), position + row < args.length);
    });
  }

  // Calls use(stage, first key) for the keys and values that the warp's queries see.
  template <class AnyBand, class Use>
  __device__ __forceinline__ void sweep_keys(AnyBand band, Use use) const {
    pipeline(
        Plain ? 0 : keys_of(first, 0).begin / kStep<D>, steps_to(first + kBlockRows),
        [&](Stage<D>& stage, int n) {
          load_step(stage.x, of_shared(args.k), n * kStep<D>);
          load_step(stage.y, of_shared(args.v), n * kStep<D>);
        },
        [&](Stage<D>& stage, int n) {
          const int key = n * kStep<D>;
          if (band.touches(key, kStep<D>)) use(stage, key);
        });
  }

  // The number of steps that reach a position, or the sequence's end.
  __device__ int steps_to(int position) const { return (min(position, args.length) + kStep<D> - 1) / kStep<D>; }

  __device__ __forceinline__ void load_statistics(Stage<D>& stage, int query) const {
    if (threadIdx.x < kStep<D> / 2)
      copy_async(stage.statistics + 2 * threadIdx.x, statistics() + query + 2 * threadIdx.x);
  }

  const Args& args;
  int group;
  int head;  // Counted over all sequences. An owner of keys starts at the first that shares them.
  int first;

 private:
  __device__ int64_t first_row() const { return int64_t{head / args.heads} * args.length; }
  __device__ View<bf16> of_owned(View<bf16> x) const { return owner_ == Owner::kKeys ? of_shared(x) : of(x); }
  __device__ Shared<kWarpRows, D>& own(int slot) const { return memory_.rows[warp_id()][slot]; }

  __device__ __forceinline__ void start_read(int slot, View<bf16> x, int back) const {
    __syncwarp();
    load_async<kWarpSize>(own(slot), of_owned(x), warp_first() - back, args.length);
    commit_loads();
  }

  __device__ __forceinline__ Rows<D> finish_read(int slot) const {
    wait_loads();
    __syncwarp();
    return load<kWarpRows, D>(own(slot).from());
  }

  Owner owner_;
  Memory<D>& memory_;
};

// The running maximum, in bits, and this lane's share of the normaliser, for its two queries.
struct Softmax {
  // Finite, so that a query that has seen no key yet makes no NaN.
  float peak[2] = {-1e30F, -1e30F};
  float sum[2] = {};
};

// out += exp(z K^T - peak) V over the keys at anchor offset c, keeping `out` in step with the peak.
template <int D, bool Plain>
__device__ __forceinline__ void attend(const Block<D, Plain>& block, int c, const Rows<D>& z, Softmax& softmax,
                                       Sums<D>& out) {
  const auto band = block.key_band(c);
  block.sweep_keys(band, [&](Stage<D>& stage, int key) {
    Acc<kWarpRows, kStep<D>> scores{};
    mma_nt(scores, z, stage.x.from());
    band.mask(scores, key, -INFINITY);
    float kept[2];
    unrolled<2>([&](int i) {
      const float peak = fmaxf(softmax.peak[i], reduce_row(scores, i, Max{}) * block.bits_scale());
      kept[i] = fast_exp2(softmax.peak[i] - peak);
      softmax.peak[i] = peak;
      softmax.sum[i] *= kept[i];
    });
    // Maxima soon stop moving.
    if (__any_sync(kAllLanes, kept[0] != 1 || kept[1] != 1)) for_each(out, [&](float& x, int i, int) { x *= kept[i]; });
    for_each(scores, [&](float& s, int i, int) {
      s = fast_exp2(fmaf(s, block.bits_scale(), -softmax.peak[i]));
      softmax.sum[i] += s;
    });
    mma_nn(out, to_operand(scores), stage.y.from());
  });
}

// Normalises and writes the output, and saves the normalisers.
template <int D, bool Plain>
__device__ __forceinline__ void finish_forward(const Block<D, Plain>& block, const Softmax& softmax, Sums<D>& out) {
  float inverse[2];
  unrolled<2>([&](int i) {
    const float sum = across_row(softmax.sum[i]);
    const int query = block.warp_first() + row_of(i);
    inverse[i] = __fdividef(1, sum);
    if (lane_col() == 0 && query < block.args.length) block.log_sums()[query] = softmax.peak[i] + __log2f(sum);
  });
  for_each(out, [&](float& x, int i, int) { x *= inverse[i]; });
  block.write(block.args.o, out);
}

struct QueryStatistics {
  float2 of_row[2];
};

// The statistics of this lane's two queries, which it also writes for the kernel that owns keys.
template <int D, bool Plain>
__device__ __forceinline__ QueryStatistics publish_statistics(const Block<D, Plain>& block,
                                                              const RowPair<D>& d_o_and_o) {
  QueryStatistics statistics;
  unrolled<2>([&](int i) {
    float delta = 0;
    unrolled<D / 4>([&](int j) { delta = fmaf(element(d_o_and_o.x, i, j), element(d_o_and_o.y, i, j), delta); });
    const int query = block.warp_first() + row_of(i);
    statistics.of_row[i] = {query < block.args.length ? block.log_sums()[query] : INFINITY, across_row(delta)};
    if (lane_col() == 0) block.statistics()[query] = statistics.of_row[i];
  });
  return statistics;
}

template <int Cols>
struct Weights {
  Operand<kWarpRows, Cols> p, ds;
};

// P = exp(own.x X^T - log_sum) and dS = P (own.y Y^T - delta), against rows [row, row + Cols) of a stage.
// The first of those is position `first`. statistics(i, j) takes an element's indices in its tile.
template <int Cols, int D, class AnyBand, class Statistics>
__device__ __forceinline__ Weights<Cols> recompute(const RowPair<D>& own, Stage<D>& stage, int row, int first,
                                                   const AnyBand& band, float bits_scale, Statistics statistics) {
  Acc<kWarpRows, Cols> p{}, ds{};
  mma_nt(p, own.x, stage.x.from(row));
  mma_nt(ds, own.y, stage.y.from(row));
  for_each(p, [&](float& s, int i, int j) { s = fast_exp2(fmaf(s, bits_scale, -statistics(i, j).x)); });
  band.mask(p, first, 0);
  for_each(ds, [&](float& x, int i, int j) { x = p.v[i][j] * (x - statistics(i, j).y); });
  return {to_operand(p), to_operand(ds)};
}

// The backward kernels take a stage in slices of this many rows, to stay within their registers.
template <int D>
inline constexpr int kSlice = kStep<D> / 2;

// Calls use(weights, keys, values) for each slice of keys at anchor offset c, where the warp holds z and d_o * u.
template <int D, bool Plain, class Use>
__device__ __forceinline__ void sweep_weights(const Block<D, Plain>& block, int c, const RowPair<D>& own,
                                              const QueryStatistics& statistics, Use use) {
  const auto band = block.key_band(c);
  block.sweep_keys(band, [&](Stage<D>& stage, int first_key) {
#pragma unroll 1
    for (int row = 0; row < kStep<D>; row += kSlice<D>) {
      const int key = first_key + row;
      if (!band.touches(key, kSlice<D>)) continue;
      use(recompute<kSlice<D>>(own, stage, row, key, band, block.bits_scale(),
                               [&](int i, int) { return statistics.of_row[i]; }),
          stage.x.from(row), stage.y.from(row));
    }
  });
}

// dk = scale sum_c dS_c^T Z_c and dv = sum_c P_c^T G_c, summed over the heads that share the keys as well.
// fill(stage, query, c) stages Z_c = q * r and G_c = d_o * u of the block's current head.
template <int D, bool Plain, class Fill>
__device__ __forceinline__ void key_gradients(Block<D, Plain>& block, int offsets, View<bf16> dk, View<bf16> dv,
                                              Fill fill) {
  const Args& args = block.args;
  const RowPair<D> own = block.read(args.k, args.v);
  const int keys[2] = {block.warp_first() + row_of(0), block.warp_first() + row_of(1)};
  const int starts[2] = {block.document(keys[0]).begin, block.document(keys[1]).begin};
  const int ends[2] = {block.queries_end(keys[0]), block.queries_end(keys[1])};
  const int begin = block.first / kStep<D>;
  const int steps = block.steps_to(block.queries_end(block.first + kBlockRows - 1)) - begin;
  Sums<D> dk_sums{}, dv_sums{};
#pragma unroll 1
  do {
    block.pipeline(
        0, steps * offsets,
        [&](Stage<D>& stage, int n) {
          const int query = (begin + n / offsets) * kStep<D>;
          block.load_statistics(stage, query);
          fill(stage, query, n % offsets);
        },
        [&](Stage<D>& stage, int n) {
          std::conditional_t<Plain, CausalBand<true>, Band> band;
          if constexpr (Plain) {
            band.row = block.warp_first();
          } else {
            const int c = n % offsets;
            unrolled<2>([&](int i) { band.of_row[i] = {c > 0 ? max(keys[i], starts[i] + c) : keys[i], ends[i]}; });
          }
#pragma unroll 1
          for (int row = 0; row < kStep<D>; row += kSlice<D>) {
            const int query = (begin + n / offsets) * kStep<D> + row;
            if (!band.touches(query, kSlice<D>)) continue;
            const auto weights = recompute<kSlice<D>>(own, stage, row, query, band, block.bits_scale(),
                                                      [&](int, int j) { return stage.statistics[row + col_of(j)]; });
            mma_nn(dv_sums, weights.p, stage.y.from(row));
            mma_nn(dk_sums, weights.ds, stage.x.from(row));
          }
        });
  } while (block.next_head());
  for_each(dk_sums, [&](float& x, int, int) { x *= args.scale; });
  block.write(dk, dk_sums);
  block.write(dv, dv_sums);
}

}  // namespace facet::cuda::flash
