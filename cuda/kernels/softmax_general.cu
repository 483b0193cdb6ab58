// Attention and WinSimp at any head size and precision, in fp32 arithmetic. The equations are in softmax.h.
//
// A warp owns one position, and holds two vectors x and y for it. The block stages two tiles X and Y of other
// positions. Lanes take a tile's rows for the dot products x . X and y . Y, and its channels for the weighted sums.

#include <algorithm>
#include <numbers>

#include "kernels/documents.cuh"
#include "kernels/reduce.cuh"
#include "kernels/softmax.h"
#include "kernels/view.cuh"

namespace facet::cuda {
namespace {

struct GeneralSoftmax {
  FloatView q, k, r, v, u, o, d_o;
  float* log_sums;
  float* deltas;  // d_o . o, laid out like log_sums.
  Sequences sequences;
  int length, heads, group, dim, key_window, anchor_window;
  float scale;
  int warps, tile_rows;  // Both halve for wide heads, to fit shared memory.

  GeneralSoftmax(const SoftmaxProblem& p, float* delta_scratch)
      : q(p.in.q),
        k(p.in.k),
        r(p.in.r),
        v(p.in.v),
        u(p.in.u),
        o(p.o),
        d_o(p.d_o),
        log_sums(p.saved.as<float>()),
        deltas(delta_scratch),
        sequences(p.shape.sequences),
        length(p.shape.sequences.length),
        heads(p.shape.heads),
        group(p.shape.group()),
        dim(p.shape.head_dim),
        key_window(p.key_window),
        anchor_window(p.anchor_window),
        scale(p.scale),
        warps(dim > 256 ? 4 : 8),
        tile_rows(4 * warps) {}

  // A block takes `taken` neighbouring heads in turn.
  Grid grid(int taken = 1) const {
    return {.blocks = sequences.count * (heads / taken) * ceil_div(length, warps),
            .threads = warps * kWarpSize,
            .shared_bytes = (2 * tile_rows * (dim | 1) + 4 * warps * dim) * size_of(DType::kF32)};
  }
};

// A warp's place, and its part of shared memory.
class SoftmaxWarp {
 public:
  __device__ explicit SoftmaxWarp(const GeneralSoftmax& p, int taken = 1) : p_(p), stride_(p.dim | 1) {
    const int tiles = (p.length + p.warps - 1) / p.warps;
    const int head = blockIdx.x / tiles * taken;
    first = blockIdx.x % tiles * p.warps;
    position = first + threadIdx.x / kWarpSize;
    statistics = int64_t{head} * p.length;
    row_ = int64_t{head / p.heads} * p.length;
    col_ = head % p.heads * p.dim;
    key_col_ = head % p.heads / p.group * p.dim;
    document = document_at(position);
    tile_x = dynamic_shared<float>();
    tile_y = tile_x + p.tile_rows * stride_;
    x = tile_y + p.tile_rows * stride_ + (position - first) * 4 * p.dim;
    y = x + p.dim;
    sum_x = y + p.dim;
    sum_y = sum_x + p.dim;
    channels([&](int d) { sum_x[d] = sum_y[d] = 0; });
  }

  template <class Visit>
  __device__ void channels(Visit visit) const {
#pragma unroll 1
    for (int d = lane(); d < p_.dim; d += kWarpSize) visit(d);
  }

  __device__ static int lane() { return threadIdx.x % kWarpSize; }

  // An absent stream is all ones.
  __device__ float get(const FloatView& stream, int t, int d) const {
    return stream ? stream.load(row_ + t, col_ + d) : 1;
  }

  __device__ float2 key_and_value(int t, int d) const {
    return {p_.k.load(row_ + t, key_col_ + d), p_.v.load(row_ + t, key_col_ + d)};
  }

  // Writes this warp's position, in a stream whose heads are `shared` or not.
  __device__ void put(const FloatView& stream, const float* values, float factor, bool shared = false) const {
    if (position >= p_.length) return;
    channels([&](int d) { stream.store(row_ + position, (shared ? key_col_ : col_) + d, values[d] * factor); });
  }

  // Moves on to the next head that shares these keys.
  __device__ void next_head() {
    col_ += p_.dim;
    statistics += p_.length;
  }

  // A position past the sequence's end counts as in its last document.
  __device__ DocumentSpan document_at(int t) const { return document_of(p_.sequences, row_ + min(t, p_.length - 1)); }

  // Where the documents of the block's positions begin and end.
  __device__ DocumentSpan block_documents() const {
    return {document_at(first).begin, document_at(first + p_.warps - 1).end};
  }

  // Fills the tiles' rows with value(t, d) for t from `start` and below `end`, and returns how many there are.
  template <class Value>
  __device__ int stage(int start, int end, Value value) const {
    const int count = min(p_.tile_rows, end - start);
    __syncthreads();
    for (int row = position - first; row < count; row += p_.warps) {
      channels([&](int d) {
        const float2 pair = value(start + row, d);
        tile_x[row * stride_ + d] = pair.x;
        tile_y[row * stride_ + d] = pair.y;
      });
    }
    __syncthreads();
    return count;
  }

  template <class Value>
  __device__ void set_vectors(Value value) const {
    __syncwarp();
    channels([&](int d) {
      const float2 pair = value(d);
      x[d] = pair.x;
      y[d] = pair.y;
    });
    __syncwarp();
  }

  // With this lane's row of the tile.
  __device__ float dot(const float* vector, const float* tile) const {
    const float* row = tile + lane() * stride_;
    float sum = 0;
#pragma unroll 4
    for (int d = 0; d < p_.dim; ++d) sum = fmaf(vector[d], row[d], sum);
    return sum;
  }

  // Calls take(d, sum over the lanes in [from, to) of the lane's weight times its row of the tile).
  template <class Take>
  __device__ void combine(float weight, const float* tile, int from, int to, Take take) const {
#pragma unroll 1
    for (int base = 0; base < p_.dim; base += kWarpSize) {
      const int d = min(base + lane(), p_.dim - 1);
      float sum = 0;
#pragma unroll 4
      for (int row = from; row < to; ++row)
        sum = fmaf(__shfl_sync(kAllLanes, weight, row), tile[row * stride_ + d], sum);
      if (base + lane() < p_.dim) take(d, sum);
    }
  }

  // The score of this lane's row, in bits.
  __device__ float score() const { return dot(x, tile_x) * p_.scale * std::numbers::log2e_v<float>; }

  // P and dS = P (dP - delta) for query i, in the lanes [from, to).
  __device__ float2 weights(int i, int from, int to) const {
    if (lane() < from || lane() >= to) return {0, 0};
    const float p = exp2f(score() - p_.log_sums[statistics + i]);
    return {p, p * (dot(y, tile_y) - p_.deltas[statistics + i])};
  }

  // Calls visit(i, a, from, to) for each of this warp's pairs of a query and an anchor, and each tile of keys and
  // values, with the lanes whose keys the query sees. The warp's position is the anchor if by_anchor, or else the
  // query.
  template <class Visit>
  __device__ void sweep_keys(bool by_anchor, Visit visit) const {
    const DocumentSpan reach = block_documents();
    const int end = min(reach.end, first + p_.warps + (by_anchor ? p_.anchor_window - 1 : 0));
    const int offsets = position < p_.length
                            ? min(p_.anchor_window, by_anchor ? document.end - position : position - document.begin + 1)
                            : 0;
    // Whole tiles are skipped, so that the order of a query's sums does not depend on where other documents begin.
    const int start = max(0, first - p_.key_window + 1);
    for (int key = start + max(0, reach.begin - start) / p_.tile_rows * p_.tile_rows; key < end; key += p_.tile_rows) {
      const int count = stage(key, end, [&](int t, int d) { return key_and_value(t, d); });
      for (int c = 0; c < offsets; ++c) {
        const int i = by_anchor ? position + c : position;
        const int from = max(0, max(i - p_.key_window + 1, document.begin) - key);
        const int to = min(count, i + 1 - key);
        if (from >= to) continue;
        set_vectors([&](int d) { return anchored(i, i - c, d); });
        visit(i, i - c, from, to);
      }
    }
  }

  __device__ float2 anchored(int i, int a, int d) const {
    return {get(p_.q, i, d) * get(p_.r, a, d), p_.d_o ? get(p_.d_o, i, d) * get(p_.u, a, d) : 0};
  }

  int first;  // The block's first position.
  int position;
  DocumentSpan document;  // Of that position.
  int64_t statistics;     // Where this head starts in log_sums and deltas.
  float *tile_x, *tile_y, *x, *y, *sum_x, *sum_y;

 private:
  const GeneralSoftmax& p_;
  int stride_;  // Odd, so that lanes on different rows meet different banks.
  int64_t row_;
  int col_, key_col_;
};

// o_i = sum_c u_(i-c) * sum_j P_icj v_j, with a running maximum.
__global__ void softmax_general_forward_kernel(const __grid_constant__ GeneralSoftmax p) {
  const SoftmaxWarp warp(p);
  float peak = -INFINITY;
  float total = 0;
  warp.sweep_keys(false, [&](int, int anchor, int from, int to) {
    const float score = warp.lane() >= from && warp.lane() < to ? warp.score() : -INFINITY;
    const float before = peak;
    peak = fmaxf(peak, warp_max(score));
    const float kept = exp2f(before - peak);
    const float weight = exp2f(score - peak);
    total = total * kept + weight;
    warp.combine(weight, warp.tile_y, from, to,
                 [&](int d, float sum) { warp.sum_y[d] = warp.sum_y[d] * kept + sum * warp.get(p.u, anchor, d); });
  });
  total = warp_sum(total);
  warp.put(p.o, warp.sum_y, 1 / total);
  if (warp.position < p.length && warp.lane() == 0) p.log_sums[warp.statistics + warp.position] = peak + log2f(total);
}

// With dz = dS K for each pair of a query i and an anchor a:  dq_i += dz * r_a. Given du, it owns anchors instead:
// dr_a += dz * q_i and du_a += (P V) * d_o_i. The first form also writes the deltas.
__global__ void softmax_general_rows_kernel(const __grid_constant__ GeneralSoftmax p, FloatView dq_or_dr,
                                            FloatView du) {
  const SoftmaxWarp warp(p);
  const bool by_anchor = static_cast<bool>(du);
  if (!by_anchor && warp.position < p.length) {
    float delta = 0;
    warp.channels([&](int d) { delta += warp.get(p.d_o, warp.position, d) * warp.get(p.o, warp.position, d); });
    delta = warp_sum(delta);
    if (warp.lane() == 0) p.deltas[warp.statistics + warp.position] = delta;
  }
  warp.sweep_keys(by_anchor, [&](int i, int anchor, int from, int to) {
    const float2 weights = warp.weights(i, from, to);
    warp.combine(weights.y, warp.tile_x, from, to, [&](int d, float sum) {
      warp.sum_x[d] += sum * (by_anchor ? warp.get(p.q, i, d) : warp.get(p.r, anchor, d));
    });
    if (!by_anchor) return;
    warp.combine(weights.x, warp.tile_y, from, to,
                 [&](int d, float sum) { warp.sum_y[d] += sum * warp.get(p.d_o, i, d); });
  });
  warp.put(dq_or_dr, warp.sum_x, p.scale);
  if (by_anchor) warp.put(du, warp.sum_y, 1);
}

// dk_j = sum_ic dS_icj q_i * r_(i-c),  dv_j = sum_ic P_icj d_o_i * u_(i-c), over the heads that share them too.
__global__ void softmax_general_keys_kernel(const __grid_constant__ GeneralSoftmax p, FloatView dk, FloatView dv) {
  SoftmaxWarp warp(p, p.group);
  const int j = warp.position;
  if (j < p.length) warp.set_vectors([&](int d) { return warp.key_and_value(j, d); });
  const DocumentSpan reach = warp.block_documents();
  const int end = min(reach.end, warp.first + p.warps + p.key_window - 1);
  for (int member = 0; member < p.group; ++member, warp.next_head()) {
    for (int c = 0; c < min(p.anchor_window, end - reach.begin); ++c) {
      for (int query = max(warp.first, reach.begin + c); query < end; query += p.tile_rows) {
        const int count = warp.stage(query, end, [&](int i, int d) { return warp.anchored(i, i - c, d); });
        const int from = max(0, max(j, warp.document.begin + c) - query);
        const int to = min(count, min(j + p.key_window, warp.document.end) - query);
        const float2 weights = warp.weights(query + warp.lane(), from, to);
        warp.combine(weights.y, warp.tile_x, from, to, [&](int d, float sum) { warp.sum_x[d] += sum; });
        warp.combine(weights.x, warp.tile_y, from, to, [&](int d, float sum) { warp.sum_y[d] += sum; });
      }
    }
  }
  warp.put(dk, warp.sum_x, p.scale, /*shared=*/true);
  warp.put(dv, warp.sum_y, 1, /*shared=*/true);
}

}  // namespace

bool fits_tensor_cores(const SoftmaxProblem& p) {
  require_at_most(p.shape.head_dim, 512, "the head_dim of attention or WinSimp");
  require_at_most(p.shape.sequences.length, 1 << 29, "train.context");
  const auto all = {p.in.q, p.in.k,   p.in.r,   p.in.v,   p.in.u,   p.o,
                    p.d_o,  p.grad.q, p.grad.k, p.grad.r, p.grad.v, p.grad.u};
  return p.in.q.dtype == DType::kBF16 && (p.shape.head_dim == 64 || p.shape.head_dim == 128) &&
         std::all_of(all.begin(), all.end(), rows_aligned);
}

void softmax_general_forward(const SoftmaxProblem& problem, cudaStream_t stream) {
  const GeneralSoftmax p(problem, nullptr);
  launch(softmax_general_forward_kernel, p.grid(), stream, p);
}

void softmax_general_backward(const SoftmaxProblem& problem, Arena& scratch, cudaStream_t stream) {
  if (problem.o.dtype == DType::kBF16) warn_of_general_kernels(problem.in.r ? "WinSimp" : "attention");
  const GeneralSoftmax p(problem, static_cast<float*>(scratch.take_bytes(softmax_saved_bytes(problem.shape))));
  if (scratch.planning()) return;
  const Grid grid = p.grid();
  const ops::SimplicialStreams& grad = problem.grad;
  launch(softmax_general_rows_kernel, grid, stream, p, grad.q, Tensor{});
  if (grad.r) launch(softmax_general_rows_kernel, grid, stream, p, grad.r, grad.u);
  launch(softmax_general_keys_kernel, p.grid(p.group), stream, p, grad.k, grad.v);
}

}  // namespace facet::cuda
