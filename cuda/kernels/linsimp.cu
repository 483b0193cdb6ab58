// The LinSimp ops: their memory, the order of their sweeps, and the kernels that add up the sweeps' parts.

#include "kernels/kernels.h"
#include "kernels/linsimp.cuh"
#include "kernels/linsimp_block.cuh"

namespace facet::cuda {
namespace linsimp {
namespace {

// o = sum_n Z_n o_n / Z, with Z = sum_n Z_n, over the slices of this pass and the average of the passes before it.
// That average is in `earlier`. The result goes there too, or to `o` after the chunk's last pass.
__global__ void __launch_bounds__(kBlockThreads)
    linsimp_merge_outputs(Problem p, Pass pass, int64_t window, OutputParts parts, View<float> earlier, FloatView o) {
  float* weights = dynamic_shared<float>();  // [slices + 1, kChunk]
  const Chunk chunk = p.chunks[blockIdx.x];
  if (chunk.start < pass.age) return;
  const int slices = p.slices();
  const int count = pass.first() ? slices : slices + 1;
  block_each(1, chunk.size, [&](int, int t) {
    float& log_z = p.log_z[p.scalar_index(chunk) + t];
    const auto log_weight = [&](int n) { return n < slices ? parts.log_z_of(p, n, chunk)[t] : log_z; };
    float top = -INFINITY;
    float total = 0;
    for (int n = 0; n < count; ++n) top = fmaxf(top, log_weight(n));
    for (int n = 0; n < count; ++n) total += weights[n * kChunk + t] = exp2f(log_weight(n) - top);
    for (int n = 0; n < count; ++n) weights[n * kChunk + t] /= total;
    log_z = top + log2f(total);
  });
  const bool last = pass.age + pass.count == window || pass.age == chunk.start;
  block_each(chunk.size, p.chunks.head_dim, [&](int t, int d) {
    const int64_t row = chunk.row(t);
    const int64_t col = chunk.column + d;
    float sum = pass.first() ? 0 : weights[slices * kChunk + t] * *earlier.at(row, col);
    for (int n = 0; n < slices; ++n) sum += weights[n * kChunk + t] * *parts.o.at(n, row, col);
    if (last) {
      o.store(row, col, sum);
    } else {
      *earlier.at(row, col) = sum;
    }
  });
}

// delta_i = do_i . o_i.
__global__ void __launch_bounds__(kBlockThreads) linsimp_output_dots(Problem p, FloatView o) {
  __shared__ float dots[kChunk];
  const Chunk chunk = p.chunks[blockIdx.x];
  block_row_sums(
      chunk.size, p.chunks.head_dim,
      [&](int t, int d) { return p.d_o.load(chunk.row(t), chunk.column + d) * o.load(chunk.row(t), chunk.column + d); },
      [&](int t, float sum) { dots[t] = sum; });
  block_each(1, chunk.size, [&](int, int t) { p.delta[p.scalar_index(chunk) + t] = dots[t]; });
}

// dq, dr and du as the sums of their parts. A block takes one row.
__global__ void linsimp_merge_queries(Problem p, QueryParts parts, FloatView dq, FloatView dr, FloatView du) {
  const int64_t row = blockIdx.x;
  const bool has_far = row % p.chunks.length / kChunk + 1 < p.chunks.per_track;
  for (int64_t col = threadIdx.x; col < p.chunks.width(); col += blockDim.x) {
    float q = 0;
    float r = 0;
    float u = 0;
    for (int n = 0; n < p.slices(); ++n) {
      q += *parts.dq.at(n, row, col);
      r += *parts.dr.near.at(n, row, col) + (has_far ? *parts.dr.far.at(n, row, col) : 0);
      u += *parts.du.near.at(n, row, col) + (has_far ? *parts.du.far.at(n, row, col) : 0);
    }
    dq.store(row, col, q);
    dr.store(row, col, r);
    du.store(row, col, u);
  }
}

// One run of an op. Each step takes its memory first, and launches nothing when planning.
class Run {
 public:
  Run(const ops::LinSimpForward& op, const Tensor& d_o, Arena& scratch, cudaStream_t stream)
      : op_(op), scratch_(scratch), stream_(stream), p_{.chunks = Chunks<kChunk>(op.shape)} {
    require_at_most(op.features(), 8192, "model.linsimp.features");
    require_at_most(op.shape.head_dim, 1024, "model.linsimp.head_dim");
    const auto& [q, k, r, v, u] = op.in;
    p_ = {p_.chunks, static_cast<int>(op.features()), q, k, r, v, u, op.omega};
    p_.chi = take_features();
    p_.states = take_states();
    p_.log_z = op.saved.as<float>();
    p_.d_o = d_o;
    p_.documents = op.shape.sequences.documents;
    tensor_cores_ = q.dtype == DType::kBF16 && (op.shape.head_dim == 64 || op.shape.head_dim == 128) &&
                    op.features() % kSlice == 0 &&
                    std::ranges::all_of(std::initializer_list<Tensor>{q, r, v, u, d_o}, rows_aligned);
    if (!tensor_cores_ && d_o && q.dtype == DType::kBF16) {
      warn_of_general_kernels("LinSimp", "a head_dim of 64 or 128, and features a multiple of 64");
    }
    if (!tensor_cores_) work_ = scratch.take_array<float>(general_work_size(p_));
    if (!scratch.planning()) compute_states(p_, stream);
  }

  void outputs() {
    const OutputParts parts{take_parts(), scratch_.take_array<float>(p_.slices() * scalars())};
    const Tensor earlier = scratch_.take(DType::kF32, op_.window > kAnchors ? p_.chunks.rows() : 0, p_.chunks.width());
    if (scratch_.planning()) return;
    Grid grid = per_chunk();
    grid.shared_bytes = (p_.slices() + 1) * kChunk * size_of(DType::kF32);
    sweep(parts, [&](const Pass& pass) {
      launch(linsimp_merge_outputs, grid, stream_, p_, pass, op_.window, parts, earlier, op_.o);
    });
  }

  void gradients(const ops::SimplicialStreams& grad) {
    p_.delta = scratch_.take_array<float>(scalars());
    if (!scratch_.planning()) launch(linsimp_output_dots, per_chunk(), stream_, p_, op_.o);
    key_gradients(grad);
    query_gradients(grad);
  }

 private:
  int64_t scalars() const { return p_.chunks.rows() * p_.chunks.heads; }
  Grid per_chunk() const { return {.blocks = p_.chunks.count(), .threads = kBlockThreads}; }

  Tensor take_features() { return scratch_.take(DType::kF32, p_.chunks.rows(), p_.chunks.heads * p_.features); }

  Parts take_parts() {
    return {scratch_.take(DType::kF32, p_.slices() * p_.chunks.rows(), p_.chunks.width()), p_.chunks.rows()};
  }

  States take_states() {
    States states{nullptr, p_.features, p_.chunks.head_dim};
    states.data = scratch_.take(DType::kF32, p_.chunks.count(), states.size()).as<float>();
    return states;
  }

  template <class Out, class AfterPass>
  void sweep(const Out& out, AfterPass after_pass) const {
    for (int64_t age = 0; age < op_.window; age += kAnchors) {
      const Pass pass{age, static_cast<int>(std::min<int64_t>(kAnchors, op_.window - age))};
      if (tensor_cores_) {
        tensor_sweep(p_, pass, out, stream_);
      } else {
        general_sweep(p_, pass, out, work_, stream_);
      }
      after_pass(pass);
    }
  }

  void key_gradients(const ops::SimplicialStreams& grad) {
    const Arena::Scope scope(scratch_);
    const KeyParts parts{take_features(), take_parts(), take_states()};
    if (scratch_.planning()) return;
    sweep(parts, [](const Pass&) {});
    finish_keys(p_, parts, grad.k, grad.v, stream_);
  }

  void query_gradients(const ops::SimplicialStreams& grad) {
    const QueryParts parts{take_parts(), {take_parts(), take_parts()}, {take_parts(), take_parts()}};
    if (scratch_.planning()) return;
    sweep(parts, [](const Pass&) {});
    launch(linsimp_merge_queries, {.blocks = p_.chunks.rows(), .threads = 128}, stream_, p_, parts, grad.q, grad.r,
           grad.u);
  }

  const ops::LinSimpForward& op_;
  Arena& scratch_;
  cudaStream_t stream_;
  Problem p_;
  bool tensor_cores_ = false;
  float* work_ = nullptr;
};

}  // namespace
}  // namespace linsimp

void define_linsimp(Device& device, cudaStream_t stream) {
  // Only log Z is kept: the features and states cost about 1% of the backward pass to make again.
  device.define_saved_bytes<ops::LinSimpForward>([](const ops::LinSimpForward& op) {
    return op.shape.sequences.tokens() * op.shape.heads * size_of(DType::kF32);
  });
  device.define<ops::LinSimpForward>(
      [stream](const ops::LinSimpForward& op, Arena& scratch) { linsimp::Run(op, {}, scratch, stream).outputs(); });
  device.define<ops::LinSimpBackward>([stream](const ops::LinSimpBackward& op, Arena& scratch) {
    linsimp::Run(op.forward, op.d_o, scratch, stream).gradients(op.grad);
  });
  device.honour<ops::LinSimpForward, ops::LinSimpBackward>(ops::Needs::kDocuments);
}

}  // namespace facet::cuda
