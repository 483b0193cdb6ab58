// CTest runs this program once for each value of FACET_CPU_ISA, with different numbers of threads.

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdio>
#include <cstdlib>
#include <limits>
#include <random>

#include "cpu/kernels.h"
#include "cpu/matmul.h"
#include "facet/core/error.h"
#include "facet/cpu/device.h"
#include "facet/ops/mixers.h"
#include "facet/ops/selftest.h"
#include "facet/ops/streams.h"
#include "facet/ops/trial.h"
#include "support/catch.h"

namespace facet {
namespace {

std::string forced_isa() {
  const char* isa = std::getenv("FACET_CPU_ISA");
  return isa == nullptr ? "" : isa;
}

std::unique_ptr<Device> device_or_skip() {
  for (const cpu::KernelSet& set : cpu::usable_kernel_sets()) {
    if (forced_isa().empty() || forced_isa() == set.isa) return make_cpu_device();
  }
  std::printf("Skipped: this processor cannot run %s\n", forced_isa().c_str());
  std::exit(77);
}

void check_cases(const std::vector<OpCase>& cases, Device& device) {
  REQUIRE(!cases.empty());
  for (const OpCase& op_case : cases) {
    const OpResult result = check_op_case(op_case, device);
    INFO(result.name << ": " << result.worst_output << " is off by " << result.error);
    CHECK(!result.refused);
    CHECK(result.passed());
  }
}

// Long enough for several tiles, segments and spans, each with a remainder.
std::vector<MixerCase> long_mixer_shapes() {
  constexpr MixerInputs kLong = MixerInputs::kLongMemory;
  return {
      {"attention", DType::kF32, {2, 587}, 3, 12},
      {.kind = "attention", .sequences = {2, 587}, .heads = 4, .head_dim = 12, .key_heads = 2, .attention_window = 150},
      {"kda", DType::kF32, {1, 531}, 1, 72},
      {"kda", DType::kF32, {2, 150}, 3, 40},
      {.kind = "kda",
       .sequences = {2, 150},
       .heads = 4,
       .head_dim = 20,
       .inputs = kLong,
       .key_heads = 2,
       .value_dim = 70},
      {.kind = "kda", .sequences = {1, 531}, .head_dim = 72, .inputs = kLong, .value_dim = 40, .head_decay = true},
      {.kind = "kda",
       .sequences = {2, 150},
       .heads = 4,
       .head_dim = 20,
       .inputs = kLong,
       .key_heads = 2,
       .value_dim = 70,
       .head_decay = true},
      {"linsimp", DType::kF32, {2, 203}, 2, 16, 20, 70},
      {"linsimp", DType::kF32, {1, 600}, 1, 4, 5, 600},
      {"linsimp", DType::kF32, {2, 203}, 2, 44, 20, 13},
      {"linsimp", DType::kF32, {1, 70}, 1, 2048, 2, 64},  // So wide that only 64 queries keep their product.
      {"winsimp", DType::kF32, {2, 290}, 2, 8, 0, 7, 140},
      {"winsimp", DType::kF32, {1, 150}, 1, 4, 0, 45, 130},
      {"winsimp", DType::kF32, {1, 270}, 1, 4, 0, 270, 3}};
}

// Each shape alone, and with documents that start at and around the ends of segments and spans, or outlast them.
std::vector<OpCase> long_mixer_cases() {
  std::vector<OpCase> cases;
  for (MixerCase shape : long_mixer_shapes()) {
    cases.push_back(mixer_case(shape));
    for (const int64_t start : {5, 127, 128, 129, 256, 269, 520, 600, 971}) {
      if (start < shape.sequences.tokens()) shape.document_starts.push_back(start);
    }
    cases.push_back(mixer_case(shape));
  }
  return cases;
}

// Every transposition and result type, on both sides of the limit of the kernel for few rows.
std::vector<OpCase> matmul_cases(DType dtype) {
  std::vector<OpCase> cases;
  for (const int64_t rows : {1, 7, 40}) {
    for (int options = 0; options < 16; ++options) {
      cases.push_back({fmt::format("matmul/{} M={} options={}", name_of(dtype), rows, options), [=](Trial& t) {
                         constexpr int64_t kCols = 70, kDepth = 37;
                         const bool ta = (options & 1) != 0, tb = (options & 2) != 0;
                         const DType result = (options & 4) != 0 ? DType::kF32 : dtype;
                         t.run(ops::Matmul{t.input("a", dtype, ta ? kDepth : rows, ta ? rows : kDepth),
                                           t.input("b", dtype, tb ? kCols : kDepth, tb ? kDepth : kCols),
                                           t.checked("c", t.input("c", result, rows, kCols)), ta, tb,
                                           (options & 8) != 0});
                       }});
    }
  }
  return cases;
}

TEST_CASE("every op agrees with the reference") { check_cases(all_op_cases(), *device_or_skip()); }

TEST_CASE("mixers agree with the reference across segments") { check_cases(long_mixer_cases(), *device_or_skip()); }

// More rows and channels than one piece of the work holds, and more taps than are summed at once.
TEST_CASE("convolutions agree with the reference across pieces") {
  const int64_t taps = GENERATE(2, 4, 7), norm_dim = GENERATE(0, 50);
  const OpCase op_case{fmt::format("short_conv K={} norm_dim={}", taps, norm_dim), [=](Trial& t) {
                         const Sequences sequences = t.documents({2, 150}, {1, 3, 33, 66, 290});
                         const Tensor x = t.input("x", DType::kF32, sequences.tokens(), 150),
                                      weight = t.parameter("weight", x.cols, taps);
                         t.run(ops::ShortConvForward{x, weight, t.output_like("y", x), sequences, norm_dim});
                         t.run(ops::ShortConvBackward{x, weight, t.input_like("dy", x), t.output_like("dx", x),
                                                      t.gradient("dweight", weight), sequences, norm_dim});
                       }};
  check_cases({op_case}, *device_or_skip());
}

// A new token can also be a new boundary, which moves the rows that share a tile with a document's.
TEST_CASE("a document keeps its bits when the others are divided differently") {
  constexpr int64_t kLength = 400, kBegin = 150, kEnd = 333, kDim = 16;
  const auto outputs = [](Trial& t, const std::vector<int64_t>& starts) {
    const ops::MixerShape shape{t.documents({1, kLength}, starts), 1, kDim};
    const auto in = [&](const char* name, int64_t cols, float mean = 0, float spread = 0.15F) {
      return t.input(name, DType::kF32, kLength, cols, Trial::normal(mean, spread));
    };
    std::vector<Tensor> all;
    const auto out = [&] { return all.emplace_back(t.output("o", DType::kF32, kLength, kDim)); };
    const auto run = [&](auto op) { t.run_saving(op); };
    const ops::SimplicialStreams s{in("q", kDim), in("k", kDim), in("r", kDim), in("v", kDim), in("u", kDim)};
    for (const int64_t window : {0, 100}) run(ops::AttentionForward{shape, s.q, s.k, s.v, out(), {}, window});
    for (const int64_t decays : {int64_t{1}, kDim})
      run(ops::KdaForward{shape, s.q, s.k, s.v, in("g", decays, -0.01F, 0.001F), in("beta", 1, 0.5F, 0.05F), out()});
    run(ops::LinSimpForward{shape, s, t.parameter("omega", 20, kDim), 70, out()});
    for (const int64_t anchors : {7, 45}) run(ops::WinSimpForward{shape, s, 140, anchors, out()});
    t.run(ops::Rope{all.emplace_back(in("x", kDim)), shape.sequences, kDim, 10000});
    return all;
  };
  const OpCase op_case{"every mixer", [&](Trial& t) {
                         const auto few = outputs(t, {kBegin, kEnd}), many = outputs(t, {37, 131, kBegin, kEnd, 340});
                         for (size_t i = 0; i < few.size(); ++i)
                           t.expect_same_bits(few[i], many[i], kEnd - kBegin, kBegin);
                       }};
  check_cases({op_case}, *device_or_skip());
}

TEST_CASE("every form of matmul agrees with the reference") {
  const auto device = device_or_skip();
  check_cases(matmul_cases(DType::kF32), *device);
  check_cases(matmul_cases(DType::kBF16), *device);
}

// A strided matrix of small whole numbers, whose sums are exact in any order.
Tensor whole_numbers(Arena& arena, int64_t rows, int64_t cols, bool flip) {
  const Tensor x = flip ? arena.take(DType::kF32, cols, rows + 3) : arena.take(DType::kF32, rows, cols + 3);
  float* values = x.as<float>();
  for (int64_t i = 0, size = x.size(); i < size; ++i) values[i] = static_cast<float>(i * i % 1009 % 7 - 3);
  return x.col_range(0, x.cols - 3);
}

// The sides end inside tiles, strips and blocks, and have the threads share rows, columns and depth.
TEST_CASE("small products of many shapes are exact, and write nothing else") {
  const auto device = device_or_skip();
  OwnedArena arena(*device, int64_t{64} << 20);
  std::mt19937 random(1);  // NOLINT(bugprone-random-generator-seed,cert-msc32-c,cert-msc51-cpp)
  for (int trial = 0; trial < 96; ++trial) {
    const Arena::Scope scope(arena);
    std::array<int64_t, 3> sides{48, 16, 1};
    for (int i = 0; i < 3; ++i) sides[i] += static_cast<int64_t>(random() % (i == trial / 8 % 3 ? 1500 : 70));
    if (trial >= 88) sides[2] = 509;  // With its padding, a power of two.
    const auto [rows, cols, depth] = sides;
    const bool ta = (trial & 1) != 0, tb = (trial & 2) != 0, accumulate = (trial & 4) != 0;
    const Tensor a = whole_numbers(arena, rows, depth, ta), b = whole_numbers(arena, depth, cols, tb);
    const Tensor got = whole_numbers(arena, rows, cols, false), expected = whole_numbers(arena, rows, cols, false);
    device->run(ops::Matmul{a, b, got, ta, tb, accumulate}, arena);
    const float *left = a.as<float>(), *right = b.as<float>();
    for (int64_t i = 0; i < rows; ++i) {
      for (int64_t j = 0; j < cols; ++j) {
        float sum = accumulate ? expected.row<float>(i)[j] : 0;
        for (int64_t k = 0; k < depth; ++k) {
          sum += left[ta ? k * a.stride + i : i * a.stride + k] * right[tb ? j * b.stride + k : k * b.stride + j];
        }
        expected.row<float>(i)[j] = sum;
      }
    }
    INFO("trial " << trial << ": " << rows << " x " << depth << " by " << depth << " x " << cols);
    CHECK(std::equal(got.as<float>(), got.as<float>() + rows * got.stride, expected.as<float>()));
  }
}

TEST_CASE("sharing out runs each task once") {
  for (const int64_t count : {0, 1, 2, 7, 1000}) {
    std::vector<std::atomic<int>> runs(count);
    cpu::Team(3).share_out(count, [&](int64_t task, int) { ++runs[task]; });
    CHECK(std::ranges::all_of(runs, [](const std::atomic<int>& times) { return times == 1; }));
  }
}

// The reference is too slow for products this large, so one is checked against itself in strips of rows, which are
// small enough to take the path that the cases above check.
TEST_CASE("a large product agrees with its strips") {
  if (forced_isa() == "portable") {
    WARN("Skipped: too slow without wide vectors");
    return;
  }
  const auto device = device_or_skip();
  struct Form {
    int64_t rows, cols;
    bool ta, tb;
  };
  // With two threads, these are cut by rows, cut by columns, and left whole.
  const Form form = GENERATE(Form{2051, 990, false, true}, Form{2051, 990, true, false}, Form{990, 2051, false, false},
                             Form{990, 2051, true, true}, Form{1500, 1400, true, false});
  constexpr int64_t kDepth = 1000, kStrip = 600;
  OwnedArena arena(*device, int64_t{256} << 20);
  const Tensor a = whole_numbers(arena, form.rows, kDepth, form.ta),
               b = whole_numbers(arena, kDepth, form.cols, form.tb);
  const Tensor whole = whole_numbers(arena, form.rows, form.cols, false),
               strips = whole_numbers(arena, form.rows, form.cols, false);
  device->run(ops::Matmul{a, b, whole, form.ta, form.tb, form.ta}, arena);
  for (int64_t row = 0; row < form.rows; row += kStrip) {
    const int64_t count = std::min(kStrip, form.rows - row);
    const Tensor part = form.ta ? a.col_range(row, count) : a.row_range(row, count);
    device->run(ops::Matmul{part, b, strips.row_range(row, count), form.ta, form.tb, form.ta}, arena);
  }
  const float* got = whole.as<float>();
  CHECK(std::equal(got, got + whole.rows * whole.stride, strips.as<float>()));
}

TEST_CASE("bf16 products that go straight to oneDNN agree with the reference") {
  const auto device = device_or_skip();
  if (!device->info().name.ends_with("avx512")) {
    WARN("Skipped: oneDNN needs AVX-512 to multiply bf16, or to emulate it");
    return;
  }
  cpu::define_matmul(*device, cpu::Team(2), true);
  check_cases(matmul_cases(DType::kBF16), *device);
}

TEST_CASE("the same ops give the same bits") {
  const auto device = device_or_skip();
  for (const OpCase& op_case : long_mixer_cases()) {
    Trial first(*device), second(*device);
    op_case.body(first);
    op_case.body(second);
    const auto expected = first.results(), got = second.results();
    for (size_t i = 0; i < got.size(); ++i) {
      INFO(op_case.name << ": " << got[i].name);
      CHECK((got[i].values == expected[i].values));
    }
  }
}

#if defined(__x86_64__) || defined(__aarch64__)
TEST_CASE("denormals are flushed inside a task and nowhere else") {
  const auto halved_least = [] {
    const volatile float least = std::numeric_limits<float>::min();
    return least / 2;
  };
  const int64_t tasks = GENERATE(1, 2, 5);
  std::vector<float> inside(tasks, 1);
  cpu::Team(2).run(tasks, [&](int64_t index, int) { inside[index] = halved_least(); });
  CHECK(inside == std::vector<float>(tasks, 0));
  CHECK(halved_least() > 0);
}
#endif

TEST_CASE("FACET_CPU_ISA chooses the kernels and limits oneDNN") {
  const auto device = device_or_skip();
  const std::string forced = forced_isa();
  CHECK(device->info().name.ends_with(forced.empty() ? std::string(cpu::usable_kernel_sets().front().isa) : forced));
  if (forced == "avx2") {
    // Once oneDNN has been used, this only reports the limit in force.
    check_cases({matmul_cases(DType::kF32).back()}, *device);
    CHECK(cpu::limit_onednn("avx2"));
    CHECK(!device->info().fast_bf16);
  }

  setenv("FACET_CPU_ISA", "avx3", 1);
  CHECK_THROWS_AS(make_cpu_device(), InputError);
  CHECK_THROWS_WITH(make_cpu_device(),
                    mentions("'avx3'") && mentions(std::string(cpu::usable_kernel_sets().back().isa)));
  setenv("FACET_CPU_ISA", forced.c_str(), 1);
}

}  // namespace
}  // namespace facet
