#include "train/muon.h"

#include <atomic>
#include <cmath>
#include <cstdlib>
#include <new>

#include "facet/model/runtime.h"
#include "facet/ops/dense.h"
#include "facet/ops/host_device.h"
#include "facet/train/memory_plan.h"
#include "support/catch.h"
#include "train/state.h"

namespace {
std::atomic<int64_t> heap_allocations;
}  // namespace

void* operator new(size_t bytes, const std::nothrow_t& /*tag*/) noexcept {
  ++heap_allocations;
  return std::malloc(std::max<size_t>(bytes, 1));
}
void* operator new(size_t bytes) {
  if (void* memory = operator new(bytes, std::nothrow)) return memory;
  throw std::bad_alloc();
}
void operator delete(void* memory) noexcept { std::free(memory); }
void operator delete(void* memory, size_t /*bytes*/) noexcept { std::free(memory); }

namespace facet {
namespace {

Config muon_config(const std::string& kind = "muon") {
  return parse_config(R"({"model": {"vocab_size": 50, "d_model": 32, "n_layers": 4, "ffn_width": 70,
                                    "layout": ["attention"], "attention": {"heads": 2, "head_dim": 8}},
                          "train": {"context": 8, "batch_tokens": 8, "steps": 3, "device": "cpu"}})",
                      "test", {"optimizer.kind=" + kind}, mixer_kinds());
}
constexpr int kMuonMatrices = 4 * 7;

TEST_CASE("each singular value follows Muon's polynomial") {
  const auto device = GENERATE(true, false) ? make_reference_device() : open_device({.kind = "cpu"});
  const bool tall = GENERATE(true, false);
  // Under the least norm, of 1e-7, a matrix is not scaled all the way up.
  const float size = GENERATE(1.0F, 1e-9F, 0.0F);
  OwnedArena arena(*device, 16 << 20);
  const Tensor u = arena.take(DType::kF32, tall ? 3 : 2, tall ? 2 : 3);
  std::vector<float> values(6);
  const std::array<int64_t, 2> places{1, u.cols};
  values[places[0]] = 3 * size;
  values[places[1]] = -4 * size;
  upload_floats(*device, values, u);
  orthogonalize(*device, arena, u, DType::kF32);

  const std::vector<float> got = download_floats(*device, u);
  for (size_t i = 0; i < values.size(); ++i) {
    double s = values[i] / std::max(5.0 * size, 1e-7);
    for (int iteration = 0; iteration < 5; ++iteration)
      s = 3.4445 * s - 4.775 * std::pow(s, 3) + 2.0315 * std::pow(s, 5);
    CHECK(got[i] == Approx(s).epsilon(1e-4));
  }
}

// Counts the elements that pass between this rank and each other.
struct TradeCounter : Collectives {
  std::map<int, std::vector<int64_t>> sent, received;

  void trade(std::span<const Transfer> transfers) override {
    for (const Transfer& transfer : transfers) {
      (transfer.sends ? sent : received)[transfer.peer].push_back(transfer.values.size());
    }
  }
};

TEST_CASE("ranks share the matrices, each of which is orthogonalised once") {
  const int ranks = GENERATE(1, 2, 7, 40);
  const Config config = muon_config();
  const auto device = open_device({.kind = "cpu"});
  int products = 0;
  device->define<ops::Matmul>([&](const ops::Matmul&) { ++products; });
  Model model(config.model);
  OwnedArena arena(*device, 16 << 20);
  model.parameters().bind(arena, {.shards = ranks});
  for (const Bucket& bucket : model.parameters().buckets()) device->run(ops::Zero{bucket.grads}, arena);

  std::vector<TradeCounter> counters(ranks);
  for (int rank = 0; rank < ranks; ++rank) {
    Orthogonalizer(config.optimizer, model.parameters(), {rank, ranks}).run(*device, arena, counters[rank], {});
  }
  CHECK(products == kMuonMatrices * 5 * 3);
  for (int from = 0; from < ranks; ++from) {
    for (const auto& [to, sizes] : counters[from].sent) CHECK(counters[to].received[from] == sizes);
  }
  const auto busiest = [&](int count) {
    return divide_muon_work(config.optimizer, model.parameters(), count).busiest_flops;
  };
  CHECK(busiest(ranks) <= busiest(1) / ranks + busiest(kMuonMatrices));
}

TEST_CASE("Muon's state is one moment for each matrix, in shards") {
  const Config muon = muon_config();
  const auto device = open_device({.kind = "cpu"});
  Model model(muon.model);
  const auto state_bytes = [&](const Config& config, int ranks) {
    return measure_memory({*device, model, config, {}, {.size = ranks}}).optimizer;
  };
  const int64_t matrix_bytes = int64_t{4} * 4 * (4 * 32 * 16 + 3 * 32 * 70);
  CHECK(state_bytes(muon_config("adamw"), 1) - state_bytes(muon, 1) == matrix_bytes);
  CHECK(state_bytes(muon, 4) < state_bytes(muon, 1) * 0.27);
}

TEST_CASE("a step with Muon takes nothing from the heap") {
  const Config config = muon_config();
  const auto device = open_device({.kind = "cpu"});
  // What oneDNN does inside a product is its own affair.
  device->define<ops::Matmul>([&](const ops::Matmul& op, Arena& scratch) { device->run(ops::Zero{op.c}, scratch); });
  Model model(config.model);
  const StepSetup setup{*device, model, config, {GENERATE(DType::kF32, DType::kBF16)}};
  OwnedArena arena(*device, measure_memory(setup).arena_bytes());
  Collectives none;
  Stepper stepper(setup, arena, none);
  initialize_state(stepper, 0);
  stepper.load(1, [](Range, std::span<int32_t>, std::span<int32_t>) {});
  const int64_t before = heap_allocations;
  stepper.issue(1, 0.1);
  const int64_t after = heap_allocations;
  REQUIRE(before > 0);
  CHECK(after == before);
  CHECK(std::isfinite(stepper.finish().loss));
}

TEST_CASE("a loop that does not know Muon is refused") {
  const Config config = muon_config();
  const auto device = open_device({.kind = "cpu"});
  Model model(config.model);
  Arena arena = Arena::for_planning();
  model.parameters().bind(arena, {});
  Optimizer optimizer(*device, arena, model.parameters(), config.optimizer, {});
  CHECK_THROWS_WITH(optimizer.update(1, 1, 0.1, arena.take(DType::kF32, 1, 2)), mentions("find_directions"));
  CHECK_THROWS_WITH(Collectives().trade(std::vector<Transfer>(1)), mentions("Collectives::trade"));
}

}  // namespace
}  // namespace facet
