// Kernels that are wrong in ways that ordinary inputs hide. Both `selftest` and the first-run check must see each.

#include <algorithm>
#include <cstring>

#include "facet/ops/host_device.h"
#include "facet/ops/streams.h"
#include "model/internal/mixer_kind.h"
#include "support/catch.h"
#include "support/temp_dir.h"
#include "train/gpu_check.h"

namespace facet {
namespace {

template <class Op>
void run_soundly(const Op& op) {
  Arena none(nullptr, 0);
  make_reference_device()->run(op, none);
}

std::vector<Tensor*> streams_of(ops::KdaForward& op) { return {&op.q, &op.k, &op.v, &op.log_decay, &op.beta, &op.o}; }
std::vector<Tensor*> streams_of(ops::LinSimpForward& op) {
  return {&op.in.q, &op.in.k, &op.in.r, &op.in.v, &op.in.u, &op.o};
}

// Each chunk sees the one before it, and nothing older. Going backwards, a chunk mends the rows that the later one
// spoilt.
template <class Op>
void forget_old_chunks(const Op& op) {
  constexpr int64_t kChunk = 256;
  const Sequences& sequences = op.shape.sequences;
  if (sequences.count > 1 || sequences.documents != nullptr) return run_soundly(op);
  for (int64_t start = (sequences.length - 1) / kChunk * kChunk; start >= 0; start -= kChunk) {
    const int64_t first = std::max<int64_t>(start - kChunk, 0);
    Op part = op;
    part.shape.sequences.length = std::min(start + kChunk, sequences.length) - first;
    for (Tensor* stream : streams_of(part)) *stream = stream->row_range(first, part.shape.sequences.length);
    run_soundly(part);
  }
}

// One row in 3,100 is within the tolerance of a whole bf16 tensor.
void drop_a_row(const ops::KdaForward& op) {
  run_soundly(op);
  if (op.o.rows < kLongKdaSequences.length) return;
  const Tensor row = op.o.row_range(64, 1);
  std::memset(row.data, 0, row.cols * size_of(row.dtype));
}

template <class Op>
void cross_boundaries(Op op) {
  if constexpr (requires { op.shape; }) {
    op.shape.sequences.documents = nullptr;
  } else {
    op.sequences.documents = nullptr;
  }
  run_soundly(op);
}

// The case that sees it has `family` and `detail` in its name.
template <class Op, class Kernel>
void expect_caught(Kernel kernel, const std::string& layout, const std::string& family, const std::string& detail) {
  const auto device = make_reference_device();
  const_cast<DeviceInfo&>(device->info()).kind = "cuda";
  device->define<Op>(kernel);
  device->honour<Op>(ops::Needs::kDocuments | ops::Needs::kHeadDecay | ops::Needs::kActivation);
  CHECK(std::ranges::any_of(all_op_and_mixer_cases(), [&](const OpCase& c) {
    return c.name.starts_with(family + "/bf16") && c.name.find(detail) != std::string::npos &&
           !check_op_case(c, *device).passed();
  }));

  const TempDir cache;
  setenv("XDG_CACHE_HOME", cache.path().c_str(), 1);
  const Model model(parse_config("{}", "test",
                                 {"model.n_layers=1", "model.layout=" + layout, "model." + layout + ".head_dim=16"},
                                 mixer_kinds())
                        .model);
  CHECK_THROWS_WITH(check_gpu_once(*device, model, DType::kBF16), mentions(family + "/bf16") && mentions(detail));
}

TEST_CASE("a kernel that forgets old chunks is caught") {
  expect_caught<ops::KdaForward>(forget_old_chunks<ops::KdaForward>, "kda", "kda", "long memory");
  expect_caught<ops::KdaForward>(forget_old_chunks<ops::KdaForward>, "gated_deltanet", "kda", "head decay long memory");
  expect_caught<ops::LinSimpForward>(forget_old_chunks<ops::LinSimpForward>, "linsimp", "linsimp", "long memory");
}

TEST_CASE("a kernel that drops a row is caught") { expect_caught<ops::KdaForward>(drop_a_row, "kda", "kda", "T=3100"); }

TEST_CASE("a kernel that crosses a document boundary is caught") {
  expect_caught<ops::AttentionForward>(cross_boundaries<ops::AttentionForward>, "attention", "attention", "masked");
  expect_caught<ops::KdaForward>(cross_boundaries<ops::KdaForward>, "kda", "kda", "masked");
  expect_caught<ops::LinSimpForward>(cross_boundaries<ops::LinSimpForward>, "linsimp", "linsimp", "masked");
  expect_caught<ops::WinSimpForward>(cross_boundaries<ops::WinSimpForward>, "winsimp", "winsimp", "masked");
  expect_caught<ops::ShortConvForward>(cross_boundaries<ops::ShortConvForward>, "kda", "masked_conv", "");
}

}  // namespace
}  // namespace facet
