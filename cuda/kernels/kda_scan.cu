// KDA's two scans over chunks. With dS the gradient of the state that leaves a chunk:
//
//   forward:   Y = V + W S      O = Qg S + B Y      S_next = Diag(e^G_C) S + Kr^T Y
//   backward:  dY = B^T dO + Kr dS                  dS_previous = Diag(e^G_C) dS + Qg^T dO + W^T dY
//
// Neither mixes the state's columns, so a warp carries 16 of them, transposed, in fp32 registers.
//
// A few long sequences would still leave most of a GPU idle. They are cut into segments, each of which maps the
// transposed state X to X T + C. A first launch finds every C by starting from zero, and every T by starting from
// the identity with no inputs. A short kernel chains those maps, and the scan proper then starts everywhere at once.

#include "kernels/kda_strip.cuh"

namespace facet::cuda::kda {
namespace {

using namespace tile;

constexpr int kScanColumns = kValueRun;
constexpr int kScanThreads = kScanColumns / 16 * kWarpSize;
constexpr int kChainRows = 4;

// Segments are numbered in the direction of the scan.
struct Segments {
  int64_t chunks;  // In each but the last.
  int64_t count;   // In a track.
  float* maps;     // For all but a track's last: C [values, D], then T [D, D]. Chaining turns C into the leaving X.
  int values;

  __device__ View<float> map(int64_t track, int64_t segment, int dim) const {
    View<float> view;
    view.data = maps + (track * (count - 1) + segment) * (values + dim) * dim;
    view.stride = dim;
    return view;
  }
};

// The cut depends on the shape alone, so that every card gives the same bits. It triples the scan's work, so it is
// made only if whole tracks would fill under half of a large card, and then aims at about two blocks for each SM.
Segments take_segments(const Chunks<kChunk>& chunks, int values, Arena& scratch) {
  constexpr int64_t kEnoughBlocks = 72;
  constexpr int64_t kWantedBlocks = 256;
  constexpr int64_t kMostSegments = 48;
  const int64_t blocks = chunks.tracks() * values / kScanColumns;
  const int64_t wanted = blocks >= kEnoughBlocks ? 1 : std::min(kMostSegments, ceil_div(kWantedBlocks, blocks));
  const int64_t length = ceil_div(chunks.per_track, wanted);
  const int64_t count = ceil_div(chunks.per_track, length);
  const int64_t map_size = int64_t{values + chunks.head_dim} * chunks.head_dim;
  return {length, count, scratch.take_array<float>(chunks.tracks() * (count - 1) * map_size), values};
}

template <int D>
struct ScanTiles {
  Shared<kChunk, D> w, qg, kr;
  Shared<kChunk, kChunk> b;
  Shared<kChunk, kScanColumns> source;  // V or dO
  Shared<kChunk, kScanColumns> o;
  alignas(16) float decay[D];
};

// One block's columns. A step has two halves that read different tiles, so each is fetched during the other.
template <int D>
struct Scan {
  const Problem& p;
  ScanTiles<D>& s;
  FloatView stream;  // o or do
  const Scanned& out;
  int column;
  bool inputs;   // Not while finding T.
  bool outputs;  // Not while finding T or C.
  Acc<16, D> state;

  __device__ int strip() const { return column / 16 + warp_id(); }
  __device__ View<bf16> columns_of(const FloatView& x, const Chunk& chunk) const {
    return rows_of(x, chunk, p.in.value_column(chunk) + column);
  }

  __device__ __forceinline__ void fetch_source(const FloatView& x, const Chunk& chunk) const {
    load_async<kScanThreads>(s.source, columns_of(x, chunk), 0, chunk.size);
  }

  template <int Cols>
  __device__ __forceinline__ void fetch(Shared<kChunk, Cols>& to, View<bf16> from, const Chunk& chunk) const {
    from.stride = Cols;  // As a constant, it saves the arithmetic on addresses.
    load_async<kScanThreads>(to, offset(from, chunk.index * kChunk), 0, kChunk);
  }

  // Ends a half: after it, every warp is done with that half's tiles and can read the next one's.
  __device__ __forceinline__ static void change_halves() {
    commit_loads();
    wait_loads();
    __syncthreads();
  }

  __device__ __forceinline__ void fetch_decay(const Chunk& chunk) const {
    load_async<1, D, kScanThreads>(Corner<float, D>{s.decay}, offset(p.saved.decay, chunk.index), 0, 1);
  }

  __device__ __forceinline__ void apply_decay() {
    const Acc<8, D> decay = load_acc<8, D>(Corner<float, 0>{s.decay});
    for_each(state, [&](float& x, int, int j) { x *= decay.v[0][j]; });
  }

  __device__ __forceinline__ Operand<16, D> entering_state(const Chunk& chunk) const {
    const Operand<16, D> x = to_operand(state);
    if (outputs) {
      unrolled<D / 16>([&](int n) { out.states.store(transposed(columns<16>(x, 16 * n)), chunk.index, n, strip()); });
    }
    return x;
  }

  __device__ __forceinline__ PackedStrip finish_values(const Strip& sums, const Chunk& chunk) const {
    const PackedStrip x = to_operand(sums);
    if (outputs) out.values.store(x, chunk.index, strip());
    return x;
  }
};

template <int D>
struct ForwardScan : Scan<D> {
  __device__ __forceinline__ void fetch_first_half(const Chunk& chunk) const {
    this->fetch(this->s.w, this->p.saved.w, chunk);
    if (this->outputs) this->fetch(this->s.qg, this->p.saved.qg, chunk);
    if (this->inputs) this->fetch_source(this->p.in.v, chunk);
  }

  template <class FetchNext>
  __device__ __forceinline__ void step(const Chunk& chunk, FetchNext fetch_next) {
    auto& s = this->s;
    this->fetch(s.kr, this->p.saved.kr, chunk);
    if (this->outputs) this->fetch(s.b, this->p.saved.b, chunk);
    this->fetch_decay(chunk);
    PackedStrip values{};
    if (this->inputs) values = load_strip(s.source);
    const Operand<16, D> state = this->entering_state(chunk);
    Strip sums{};
    Strip o{};
    mma_nt(sums, state, s.w.from());
    if (this->outputs) mma_nt(o, state, s.qg.from());
    for_each(sums, [&](float& x, int i, int j) { x += element(values, i, j); });
    const PackedStrip y = this->finish_values(sums, chunk);
    this->change_halves();

    fetch_next();
    this->apply_decay();
    mma_nn(this->state, y, s.kr.from());
    if (this->outputs) {
      mma_nt(o, y, s.b.from());
      store_strip(s.o, to_operand(o));
    }
    this->change_halves();
    if (this->outputs) store_rows<kScanThreads>(this->columns_of(this->stream, chunk), s.o, 0, chunk.size);
  }
};

template <int D>
struct BackwardScan : Scan<D> {
  __device__ __forceinline__ void fetch_first_half(const Chunk& chunk) const {
    this->fetch(this->s.kr, this->p.saved.kr, chunk);
    if (!this->inputs) return;
    this->fetch(this->s.b, this->p.saved.b, chunk);
    this->fetch_source(this->stream, chunk);
  }

  template <class FetchNext>
  __device__ __forceinline__ void step(const Chunk& chunk, FetchNext fetch_next) {
    auto& s = this->s;
    this->fetch(s.w, this->p.saved.w, chunk);
    if (this->inputs) this->fetch(s.qg, this->p.saved.qg, chunk);
    this->fetch_decay(chunk);
    Strip sums{};
    PackedStrip d_o{};
    mma_nt(sums, this->entering_state(chunk), s.kr.from());
    if (this->inputs) {
      d_o = load_strip(s.source);
      mma_nn(sums, d_o, s.b.from());
    }
    const PackedStrip dy = this->finish_values(sums, chunk);
    this->change_halves();

    fetch_next();
    this->apply_decay();
    mma_nn(this->state, dy, s.w.from());
    if (this->inputs) mma_nn(this->state, d_o, s.qg.from());
    this->change_halves();
  }
};

// The grid is tracks and segments, by groups of 64 columns. When `mapping`, columns past the values are those of T.
template <int D, bool Backward>
__global__ void __launch_bounds__(kScanThreads)
    kda_scan_chunks(Problem p, FloatView stream, Scanned out, Segments segments, bool mapping) {
  const auto launched = static_cast<unsigned>(mapping ? segments.count - 1 : segments.count);
  const int64_t track = blockIdx.x / launched;
  const int64_t segment = blockIdx.x % launched;
  const int column = static_cast<int>(blockIdx.y) * kScanColumns;
  const int own = column + 16 * warp_id();
  std::conditional_t<Backward, BackwardScan<D>, ForwardScan<D>> scan{
      {p, shared_as<ScanTiles<D>>(), stream, out, column, column < segments.values, !mapping}};
  const auto chunk_at = [&](int64_t n) {
    return p.chunks[track * p.chunks.per_track + (Backward ? p.chunks.per_track - 1 - n : n)];
  };
  const int64_t first = segment * segments.chunks;
  const int64_t end = std::min(first + segments.chunks, p.chunks.per_track);

  Chunk next = chunk_at(first);
  scan.fetch_first_half(next);
  if (mapping || segment == 0) {
    for_each(scan.state, [&](float& x, int i, int j) { x = own + row_of(i) == segments.values + col_of(j) ? 1 : 0; });
  } else {
    scan.state = load_acc<16, D>(offset(segments.map(track, segment - 1, D), own));
  }
  scan.change_halves();
#pragma unroll 1
  for (int64_t n = first; n < end; ++n) {
    const Chunk chunk = next;
    scan.step(chunk, [&] {
      if (n + 1 < end) scan.fetch_first_half(next = chunk_at(n + 1));
    });
  }
  if (mapping) store(offset(segments.map(track, segment, D), own), scan.state);
}

// X = X T + C through a track's segments, in fp32, leaving each X in place of its C. A block takes four rows of X.
template <int D>
__global__ void __launch_bounds__(D) kda_chain_segments(Segments segments) {
  __shared__ float4 x[D];
  const int col = static_cast<int>(threadIdx.x);
  const int top = static_cast<int>(blockIdx.y) * kChainRows;
  for (int64_t segment = 0; segment + 1 < segments.count; ++segment) {
    const View<float> map = segments.map(blockIdx.x, segment, D);
    float sums[kChainRows];
    unrolled<kChainRows>([&](int i) { sums[i] = *map.at(top + i, col); });
    if (segment > 0) {
      const View<float> transition = offset(map, segments.values);
#pragma unroll 32
      for (int k = 0; k < D; ++k) {
        const float t = *transition.at(k, col);
        const float4 four = x[k];
        const float rows[kChainRows] = {four.x, four.y, four.z, four.w};
        unrolled<kChainRows>([&](int i) { sums[i] += rows[i] * t; });
      }
      unrolled<kChainRows>([&](int i) { *map.at(top + i, col) = sums[i]; });
    }
    __syncthreads();
    x[col] = {sums[0], sums[1], sums[2], sums[3]};
    __syncthreads();
  }
}

template <int D, bool Backward>
void run_scan(const Problem& p, FloatView rows, const Scanned& out, Arena& scratch, cudaStream_t stream) {
  const Segments segments = take_segments(p.chunks, p.in.value_dim, scratch);
  if (scratch.planning()) return;
  const auto scan = [&](int64_t count, int columns, bool mapping) {
    launch(kda_scan_chunks<D, Backward>,
           {p.chunks.tracks() * count, columns / kScanColumns, kScanThreads, sizeof(ScanTiles<D>)}, stream, p, rows,
           out, segments, mapping);
  };
  // With two segments there is nothing to chain, and so no use for T.
  const bool chained = segments.count > 2;
  scan(segments.count - 1, segments.values + (chained ? D : 0), true);
  if (chained) launch(kda_chain_segments<D>, {p.chunks.tracks(), segments.values / kChainRows, D}, stream, segments);
  scan(segments.count, segments.values, false);
}

}  // namespace

void scan_forward(const Problem& p, FloatView o, Arena& scratch, cudaStream_t stream) {
  (p.chunks.head_dim == 64 ? run_scan<64, false> : run_scan<128, false>)(p, o, p.saved.scanned, scratch, stream);
}

void scan_backward(const Problem& p, FloatView d_o, const Scanned& back, Arena& scratch, cudaStream_t stream) {
  (p.chunks.head_dim == 64 ? run_scan<64, true> : run_scan<128, true>)(p, d_o, back, scratch, stream);
}

}  // namespace facet::cuda::kda
