// The document of each token: from the last start at or before it, to the first start after it.

#include "ops/internal/documents.h"

#include <algorithm>

#include "kernels/kernels.h"
#include "kernels/launch.cuh"

namespace facet::cuda {
namespace {

constexpr int kMostDocumentWarps = 32;

// A block takes a sequence, and each warp a stretch of it, 32 tokens at a time. The warps first tell each other of
// their outermost starts. Each then carries `begin` forward through its stretch, and `end` backward.
__global__ void __launch_bounds__(kMostDocumentWarps* kWarpSize)
    find_documents_kernel(const int32_t* tokens, DocumentSpan* spans, int length, int stretch, int32_t start_token) {
  __shared__ int first_starts[kMostDocumentWarps];
  __shared__ int last_starts[kMostDocumentWarps];
  const int lane = threadIdx.x % kWarpSize;
  const int warp = threadIdx.x / kWarpSize;
  const int from = warp * stretch;
  tokens += int64_t{blockIdx.x} * length;
  spans += int64_t{blockIdx.x} * length;

  // Bit n says whether a document starts at base + n.
  const auto starts_at = [&](int base) {
    return __ballot_sync(kAllLanes, base + lane < length && tokens[base + lane] == start_token);
  };
  const auto first_of = [](unsigned starts, int base, int none) {
    return starts == 0 ? none : base + __ffs(starts) - 1;
  };
  const auto last_of = [](unsigned starts, int base, int none) {
    return starts == 0 ? none : base + kWarpSize - 1 - __clz(starts);
  };

  int first = length;
  int last = 0;
  for (int base = from; base < from + stretch; base += kWarpSize) {
    const unsigned starts = starts_at(base);
    first = min(first, first_of(starts, base, length));
    last = last_of(starts, base, last);
  }
  if (lane == 0) {
    first_starts[warp] = first;
    last_starts[warp] = last;
  }
  __syncthreads();

  const unsigned up_to_lane = kAllLanes >> (kWarpSize - 1 - lane);
  int begin = 0;
  for (int other = 0; other < warp; ++other) begin = max(begin, last_starts[other]);
  for (int base = from; base < from + stretch; base += kWarpSize) {
    const unsigned starts = starts_at(base);
    if (base + lane < length) spans[base + lane].begin = last_of(starts & up_to_lane, base, begin);
    begin = last_of(starts, base, begin);
  }
  int end = length;
  for (int other = blockDim.x / kWarpSize - 1; other > warp; --other) end = min(end, first_starts[other]);
  for (int base = from + stretch - kWarpSize; base >= from; base -= kWarpSize) {
    const unsigned starts = starts_at(base);
    if (base + lane < length) spans[base + lane].end = first_of(starts & ~up_to_lane, base, end);
    end = first_of(starts, base, end);
  }
}

void run_find_documents(const ops::FindDocuments& op, cudaStream_t stream) {
  if (op.tokens.size() == 0) return;
  require_at_most(op.length, 1 << 29, "train.context");
  const int64_t stretch = ceil_div(op.length, kMostDocumentWarps * kWarpSize) * kWarpSize;
  const int warps = ceil_div(op.length, stretch);
  launch(find_documents_kernel, {.blocks = op.tokens.size() / op.length, .threads = warps * kWarpSize}, stream,
         op.tokens.as<int32_t>(), op.spans.as<DocumentSpan>(), op.length, stretch, op.start_token);
}

}  // namespace

void define_documents(Device& device, cudaStream_t stream) {
  define_on_stream(device, stream, run_find_documents);
  device.honour<ops::FindDocuments>(ops::Needs::kDocuments);
}

}  // namespace facet::cuda
