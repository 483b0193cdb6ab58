// What the op suite does not reach. These need a GPU, and CTest runs them in the simulator.

#include "facet/cuda/device.h"

#include <numeric>
#include <random>

#include "facet/ops/mixers.h"
#include "facet/ops/selftest.h"
#include "facet/ops/streams.h"
#include "facet/ops/trial.h"
#include "ops/internal/documents.h"
#include "support/catch.h"

namespace facet {
namespace {

void expect_agreement(const OpCase& op_case) {
  const OpResult result = check_op_case(op_case, *make_cuda_device());
  INFO(result.name << ": " << result.worst_output);
  CHECK_FALSE(result.refused);
  CHECK(result.error <= result.tolerance);
}

TEST_CASE("uploads survive going round the pinned ring") {
  const auto device = make_cuda_device();
  constexpr int64_t kPiece = 900'001;
  constexpr int64_t kPieces = 5;
  OwnedArena arena(*device, round_up(kPieces * kPiece * 4, Arena::kAlignment));
  const Tensor all = arena.take(DType::kI32, kPieces, kPiece);
  std::vector<int32_t> values(kPiece);
  for (int64_t row = 0; row < kPieces; ++row) {
    std::iota(values.begin(), values.end(), row * kPiece);
    device->upload(values.data(), all.row_range(row, 1));
  }
  std::vector<int32_t> got(all.size());
  std::vector<int32_t> expected(all.size());
  device->download(all, got.data());
  std::iota(expected.begin(), expected.end(), 0);
  CHECK(static_cast<bool>(got == expected));
}

TEST_CASE("the device still works after running out of memory") {
  const auto device = make_cuda_device();
  CHECK_THROWS_WITH(device->allocate(2 * device->info().memory_bytes), mentions("lower train.micro_batch"));
  CHECK(check_op_case(mixer_case({"attention", DType::kF32, {1, 3}, 1, 4}), *device).passed());
}

TEST_CASE("a head too wide for the kernels names the setting") {
  CHECK_THROWS_WITH(check_op_case(mixer_case({"attention", DType::kF32, {1, 1}, 1, 514}), *make_cuda_device()),
                    mentions("head_dim of attention or WinSimp is 514"));
}

TEST_CASE("softmax kernels agree with the reference across blocks") {
  // Key windows that end inside a tile, and anchors that reach back over more than one block.
  expect_agreement(mixer_case({"winsimp", DType::kBF16, {2, 200}, 1, 64, 0, 3, 70}));
  expect_agreement(mixer_case({"winsimp", DType::kBF16, {1, 200}, 1, 64, 0, 67, 2}));
  expect_agreement(mixer_case({"winsimp", DType::kBF16, {1, 140}, 2, 128, 0, 2, 33}));
  expect_agreement(mixer_case({"attention", DType::kBF16, {2, 193}, 2, 64}));
  // The widest head of each shape of block in the general kernels.
  expect_agreement(mixer_case({"attention", DType::kF32, {1, 35}, 1, 256}));
  expect_agreement(mixer_case({"winsimp", DType::kF32, {1, 19}, 1, 512, 0, 2, 18}));
}

TEST_CASE("softmax kernels agree with the reference at random documents, windows and groups") {
  std::mt19937 random(1);
  const auto up_to = [&](int64_t most) { return 1 + static_cast<int64_t>(random() % most); };
  for (int round = 0; round < 24; ++round) {
    const bool tensor_cores = round % 3 != 0;
    MixerCase c{.kind = round % 2 == 0 ? "attention" : "winsimp",
                .dtype = tensor_cores ? DType::kBF16 : DType::kF32,
                .sequences = {up_to(2), 40 + up_to(160)},
                .head_dim = tensor_cores ? 64 * up_to(2) : 4};
    if (c.kind == "attention") {
      c.key_heads = up_to(2);
      c.heads = c.key_heads * up_to(3);
      c.attention_window = up_to(200);
    } else {
      c.key_window = up_to(100);
      c.window = up_to(8);
    }
    for (int64_t row = 0; row < c.sequences.tokens(); row += up_to(up_to(2) == 1 ? 4 : 150)) {
      c.document_starts.push_back(row);
    }
    expect_agreement(mixer_case(c));
  }
}

TEST_CASE("WinSimp's anchors stop at a document that spans blocks") {
  expect_agreement(mixer_case({.kind = "winsimp",
                               .dtype = DType::kBF16,
                               .sequences = {1, 200},
                               .head_dim = 64,
                               .window = 90,
                               .key_window = 3,
                               .document_starts = {50, 130}}));
}

TEST_CASE("attention in one document keeps its bits when those around it are divided otherwise") {
  for (const DType dtype : {DType::kF32, DType::kBF16}) {
    expect_agreement({"attention", [=](Trial& t) {
                        t.tolerance = 2e-2;
                        const auto stream = [&](const char* name) { return t.input(name, dtype, 200, 64); };
                        const auto output_with = [&](const std::vector<int64_t>& starts) {
                          ops::AttentionForward op{.shape = {t.documents({1, 200}, starts), 1, 64},
                                                   .q = stream("q"),
                                                   .k = stream("k"),
                                                   .v = stream("v"),
                                                   .o = t.output("o", dtype, 200, 64)};
                          t.run_saving(op);
                          return op.o;
                        };
                        t.expect_same_bits(output_with({74, 170}), output_with({9, 69, 74, 170, 171}), 96, 74);
                      }});
  }
}

TEST_CASE("documents are found across the stretches of several warps") {
  constexpr int32_t kStart = 3;
  for (const int64_t length : {1, 32, 33, 1024, 1025, 5000}) {
    for (const int64_t period : {1, 31, 32, 700, 20'000}) {
      expect_agreement({"find_documents", [=](Trial& t) {
                          t.tolerance = 1e-12;
                          std::vector<int32_t> ids(2 * length);
                          for (int64_t i = period; i < std::ssize(ids); i += period) ids[i] = kStart;
                          const Tensor spans{t.tokens(std::vector<int32_t>(2 * ids.size(), -1)).data, DType::kI32,
                                             2 * length, 2, 2};
                          t.run(ops::FindDocuments{t.tokens(ids), t.checked("spans", spans), length, kStart});
                        }});
    }
  }
}

TEST_CASE("the fused convolution takes short filters and every length of its last run") {
  for (const int64_t taps : {1, 2, 3}) {
    for (const int64_t length : {32, 33, 35, 36}) {
      for (const bool masked_residual : {false, true}) {
        expect_agreement(
            {"short_conv", [=](Trial& t) {
               const Sequences sequences =
                   masked_residual ? t.documents({3, length}, {1, 31, 34, 66, 67}) : Sequences{3, length};
               const int64_t norm_dim = masked_residual ? 0 : 8;
               const Tensor x = t.input("x", DType::kBF16, sequences.tokens(), 24);
               const Tensor weight = t.parameter("weight", x.cols, taps);
               t.run(ops::ShortConvForward{x, weight, t.output_like("y", x), sequences, norm_dim, masked_residual});
               t.run(ops::ShortConvBackward{x, weight, t.input_like("dy", x), t.output_like("dx", x),
                                            t.gradient("dweight", weight), sequences, norm_dim, masked_residual});
             }});
      }
    }
  }
}

}  // namespace
}  // namespace facet
