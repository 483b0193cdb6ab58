// The KDA ops: which kernels run, and what the forward op keeps.

#include "kernels/kda.cuh"
#include "kernels/kernels.h"

namespace facet::cuda {
namespace kda {
namespace {

// y's n-th run of `width` columns is the sum of the n-th `count` such runs of x. A block takes one row.
__global__ void kda_sum_runs(FloatView x, FloatView y, unsigned cols, unsigned width, unsigned count) {
  for (unsigned col = threadIdx.x; col < cols; col += blockDim.x) {
    const int64_t first = int64_t{col / width} * width * count + col % width;
    float sum = 0;
    for (unsigned n = 0; n < count; ++n) sum += x.load(blockIdx.x, first + n * width);
    y.store(blockIdx.x, col, sum);
  }
}

bool has_tensor_shape(const ops::KdaForward& op) {
  return op.q.dtype == DType::kBF16 && (op.shape.head_dim == 64 || op.shape.head_dim == 128) &&
         op.shape.value_size() % kValueRun == 0;
}

bool all_aligned(std::initializer_list<Tensor> tensors) { return std::ranges::all_of(tensors, rows_aligned); }

bool on_tensor_cores(const ops::KdaForward& op) {
  return has_tensor_shape(op) && all_aligned({op.q, op.k, op.v, op.o});
}

Saved take_saved(Arena& arena, const ops::MixerShape& shape) {
  const Chunks<kChunk> chunks(shape);
  const auto matrices = [&](int cols) { return arena.take(DType::kBF16, chunks.count() * kChunk, cols); };
  const int dim = chunks.head_dim;
  return {matrices(dim),
          matrices(dim),
          matrices(dim),
          matrices(kChunk),
          arena.take(DType::kF32, chunks.count() * kChunk, kChunk),
          arena.take(DType::kF32, chunks.count(), dim),
          Scanned::take(arena, chunks, static_cast<int>(shape.value_size()))};
}

int64_t saved_size(const ops::KdaForward& op) {
  if (!has_tensor_shape(op)) return 0;
  return planned_bytes([&](Arena& arena) { take_saved(arena, op.shape); });
}

Problem problem_of(const ops::KdaForward& op) {
  Arena saved(op.saved.data, saved_size(op));
  return {Chunks<kChunk>(op.shape), Inputs(op), take_saved(saved, op.shape)};
}

void run_forward(const ops::KdaForward& op, Arena& scratch, cudaStream_t stream) {
  require_at_most(op.shape.head_dim, 512, op.head_decay() ? "model.gated_deltanet.head_dim" : "model.kda.head_dim");
  if (!on_tensor_cores(op)) {
    if (!scratch.planning()) general_forward(op, stream);
    return;
  }
  const Problem p = problem_of(op);
  if (!scratch.planning()) prepare_chunks(p, stream);
  scan_forward(p, op.o, scratch, stream);
}

void tensor_backward(const ops::KdaBackward& op, Arena& scratch, cudaStream_t stream) {
  const Problem p = problem_of(op.forward);
  const Scanned back = Scanned::take(scratch, p.chunks, p.in.value_dim);
  scan_backward(p, op.d_o, back, scratch, stream);
  if (!scratch.planning()) chunk_gradients(p, back, Gradients(op), stream);
}

void warn_of_shape(const ops::KdaForward& op) {
  const char* mixer = op.head_decay() ? "Gated DeltaNet" : "KDA";
  if (op.shape.value_size() == op.shape.head_dim) {
    warn_of_general_kernels(mixer);
  } else {
    warn_of_general_kernels(mixer, "a head_dim of 64 or 128, and a value_dim that is a multiple of 64");
  }
}

// The gradient of an input that heads or channels share is found for each of them, and then summed in their order.
void run_backward(const ops::KdaBackward& op, Arena& scratch, cudaStream_t stream) {
  const ops::MixerShape& shape = op.forward.shape;
  const bool tensor_cores = on_tensor_cores(op.forward) && all_aligned({op.d_o, op.dq, op.dk, op.dv});
  if (!tensor_cores && op.d_o.dtype == DType::kBF16) warn_of_shape(op.forward);
  const int64_t rows = shape.sequences.tokens();
  const auto take_parts = [&](DType dtype) { return scratch.take(dtype, rows, shape.heads * shape.head_dim); };
  const auto sum = [&](const Tensor& parts, const Tensor& total, int64_t width) {
    if (scratch.planning() || parts.cols == total.cols) return;
    launch(kda_sum_runs, {.blocks = rows, .threads = 128}, stream, parts, total, total.cols, width,
           parts.cols / total.cols);
  };

  ops::KdaBackward apart = op;
  if (shape.group() > 1) {
    apart.dq = take_parts(op.dq.dtype);
    apart.dk = take_parts(op.dk.dtype);
  }
  if (op.forward.head_decay() && !tensor_cores) apart.dlog_decay = take_parts(DType::kF32);
  (tensor_cores ? tensor_backward : general_backward)(apart, scratch, stream);
  sum(apart.dq, op.dq, shape.head_dim);
  sum(apart.dk, op.dk, shape.head_dim);
  sum(apart.dlog_decay, op.dlog_decay, 1);
}

}  // namespace
}  // namespace kda

void define_kda(Device& device, cudaStream_t stream) {
  device.define_saved_bytes<ops::KdaForward>(kda::saved_size);
  define_on_stream(device, stream, kda::run_forward);
  define_on_stream(device, stream, kda::run_backward);
  device.honour<ops::KdaForward, ops::KdaBackward>(ops::Needs::kDocuments | ops::Needs::kKeyHeads |
                                                   ops::Needs::kValueDim | ops::Needs::kHeadDecay);
}

}  // namespace facet::cuda
