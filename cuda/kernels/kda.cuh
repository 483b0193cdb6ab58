#pragma once

// What the KDA kernels share. Within a chunk, G is the running sum of the log decay, G_C its last row,
// E_ij = exp(G_i - G_j), s = D^-1/2, and S [keys, values] the entering state:
//
//   A_ij = s sum_d q_i k_j E_ij  (j <= i)      L_ij = beta_i sum_d k_i k_j E_ij  (j < i)
//   M = (I + L)^-1 Diag(beta)      B = A M      Qg = s Q * e^G      W = -K * e^G      Kr = M^T (K * e^(G_C - G))
//   Y = V + W S      O = Qg S + B Y      S_next = Diag(e^G_C) S + Kr^T Y
//
// Only the last line needs the state. So one kernel prepares every chunk at once, a scan carries S through them, a
// second scan carries its gradient back, and one more kernel finds every chunk's gradients at once.
//
// The usual form applies M to Y, which gives the updates N = M Y. When keys repeat, those are differences that the
// next product sums back up, and each rounding to bf16 grows about sixfold. B and Kr have that cancellation behind
// them, so the scans can work in bf16. What comes before it works in fp16, or in sums of two bf16.
//
// With documents, G starts again at each one, and a decay across a boundary is exactly 0: E_ij, e^G, e^(G_C - G) and
// e^G_C alike. The scans then need not know of boundaries. Gated DeltaNet is the case of one G for all channels.

#include <cmath>

#include "facet/core/arena.h"
#include "facet/ops/mixers.h"
#include "kernels/tile.cuh"
#include "kernels/tile_chunks.cuh"

namespace facet::cuda::kda {

inline constexpr int kChunk = 64;
inline constexpr int kValueRun = 64;  // The tensor-core kernels take values in runs of this many columns.

struct Inputs {
  FloatView q, k, v;
  View<float> log_decay, beta;
  const DocumentSpan* documents;
  float scale;
  int head_dim;
  int value_dim;
  unsigned group;
  bool head_decay;

  explicit Inputs(const ops::KdaForward& op)
      : q(op.q),
        k(op.k),
        v(op.v),
        log_decay(op.log_decay),
        beta(op.beta),
        documents(op.shape.sequences.documents),
        scale(1 / std::sqrt(static_cast<float>(op.shape.head_dim))),
        head_dim(static_cast<int>(op.shape.head_dim)),
        value_dim(static_cast<int>(op.shape.value_size())),
        group(static_cast<unsigned>(op.shape.group())),
        head_decay(op.head_decay()) {}

  // The kernels that take a chunk are compiled twice, so that a plain op pays for none of the options.
  bool plain() const { return documents == nullptr && value_dim == head_dim && group == 1 && !head_decay; }

  // A copy in which the compiler sees what such a kernel knows.
  template <int D, bool Plain>
  __device__ __forceinline__ Inputs known() const {
    Inputs in = *this;
    in.head_dim = D;
    if constexpr (Plain) {
      in.documents = nullptr;
      in.value_dim = D;
      in.group = 1;
      in.head_decay = false;
    }
    return in;
  }

  // The head's first column in q and k, and in v and o. Chunk::column is for streams with D columns for every head.
  __device__ int64_t key_column(const Chunk& chunk) const {
    return group == 1 ? chunk.column : int64_t{static_cast<unsigned>(chunk.head) / group} * head_dim;
  }
  __device__ int64_t value_column(const Chunk& chunk) const { return chunk.head * value_dim; }
};

// dq and dk are [N, H * D] here, also where heads share q and k.
struct Gradients {
  FloatView d_o, dq, dk, dv;
  View<float> dlog_decay, dbeta;

  explicit Gradients(const ops::KdaBackward& op)
      : d_o(op.d_o), dq(op.dq), dk(op.dk), dv(op.dv), dlog_decay(op.dlog_decay), dbeta(op.dbeta) {}
};

// A bf16 [rows, cols] matrix for each chunk, in the order that a warp's registers hold it: strips of 16 rows, each a
// run of 16 x 16 blocks. It goes from one kernel's registers to another's without shared memory.
struct Strips {
  uint4* data;
  int strips;
  int blocks;

  static Strips take(Arena& arena, const Chunks<kChunk>& chunks, int rows, int cols) {
    const Tensor all = arena.take(DType::kBF16, chunks.count(), int64_t{rows} * cols);
    return {all.as<uint4>(), rows / 16, cols / 16};
  }

  __device__ uint4* at(int64_t chunk, int strip, int block) const {
    return data + ((chunk * strips + strip) * blocks + block) * kWarpSize + tile::lane_id();
  }

  template <int Cols>
  __device__ __forceinline__ tile::Operand<16, Cols> load(int64_t chunk, int strip, int block = 0) const {
    tile::Operand<16, Cols> x;
    tile::unrolled<Cols / 16>([&](int n) {
      const uint4 words = at(chunk, strip, block)[n * kWarpSize];
      x.v[0][2 * n] = words.x;
      x.v[1][2 * n] = words.y;
      x.v[0][2 * n + 1] = words.z;
      x.v[1][2 * n + 1] = words.w;
    });
    return x;
  }

  template <int Cols>
  __device__ __forceinline__ void store(const tile::Operand<16, Cols>& x, int64_t chunk, int strip,
                                        int block = 0) const {
    tile::unrolled<Cols / 16>([&](int n) {
      at(chunk, strip, block)[n * kWarpSize] = {x.v[0][2 * n], x.v[1][2 * n], x.v[0][2 * n + 1], x.v[1][2 * n + 1]};
    });
  }
};

// What a scan finds for each chunk: S and Y^T going forward, their gradients going back.
struct Scanned {
  Strips states;  // [keys, values]
  Strips values;  // [values, tokens]

  static Scanned take(Arena& arena, const Chunks<kChunk>& chunks, int value_dim) {
    return {Strips::take(arena, chunks, chunks.head_dim, value_dim), Strips::take(arena, chunks, value_dim, kChunk)};
  }
};

// What the forward op keeps. Chunk n has rows [64 n, 64 n + 64) of each matrix, and row n of `decay`.
struct Saved {
  View<tile::bf16> w, qg, kr;  // D columns
  View<tile::bf16> b;          // 64 columns, like the next
  View<float> m;
  View<float> decay;  // e^G_C
  Scanned scanned;
};

struct Problem {
  Chunks<kChunk> chunks;
  Inputs in;
  Saved saved;
};

// On tensor cores: for bf16 with aligned rows, heads of 64 or 128, and whole runs of values.
void prepare_chunks(const Problem& p, cudaStream_t stream);
void chunk_gradients(const Problem& p, const Scanned& back, const Gradients& grad, cudaStream_t stream);

// These two take their memory from `scratch`, and launch nothing when planning.
void scan_forward(const Problem& p, FloatView o, Arena& scratch, cudaStream_t stream);
void scan_backward(const Problem& p, FloatView d_o, const Scanned& back, Arena& scratch, cudaStream_t stream);

// For anything else. These keep nothing in `saved`. The backward one gives dq, dk and dlog_decay as [N, H * D].
void general_forward(const ops::KdaForward& op, cudaStream_t stream);
void general_backward(const ops::KdaBackward& op, Arena& scratch, cudaStream_t stream);

}  // namespace facet::cuda::kda
