#include <cmath>

#include "ops/internal/muon.h"
#include "ops/selftest/cases.h"

namespace facet::selftest {
namespace {

struct MuonCase {
  const char* name;
  std::vector<float> stats;
  double clip = 1;
  float squares = 9;  // Of the direction.
  RowLayout layout = RowLayout::kAligned;
};

void muon_case(Trial& t, DType dtype, const MuonCase& c) {
  t.layout = c.layout;
  const int64_t size = c.layout == RowLayout::kAligned ? 5004 : 5003;
  const auto changed = [&](const char* name, DType type) { return t.checked(name, t.input(name, type, 1, size)); };
  const auto given = [&](const char* name, const std::vector<float>& values) {
    return t.parameter(name, 1, std::ssize(values), [&](const RandomStream&, int64_t, std::span<float> to) {
      std::ranges::copy(values, to.begin());
    });
  };
  const Tensor stats = given("stats", c.stats);
  t.run(ops::MuonMomentum{.grad = changed("grad", DType::kF32),
                          .m = changed("m", DType::kF32),
                          .stats = stats,
                          .momentum = 0.95,
                          .clip = c.clip});
  t.run(ops::MuonNormalize{.x = changed("x", DType::kF32), .squares = given("squares", {c.squares}), .floor = 0.25F});
  t.run(ops::MuonUpdate{.master = changed("master", DType::kF32),
                        .direction = t.input("direction", DType::kF32, 1, size),
                        .rounded = dtype == DType::kBF16 ? changed("rounded", dtype) : Tensor{},
                        .stats = stats,
                        .lr = 0.1,
                        .scale = 3,
                        .weight_decay = 0.5});
}

}  // namespace

void add_muon_cases(const Round& round) {
  const DType dtype = round.sizes.dtype;
  for (const MuonCase& c : {MuonCase{"clipped", {3, 16}}, MuonCase{"under the clip and the floor", {3, 0.25F}, 1, 0},
                            MuonCase{"misaligned, no clipping", {3, 16}, 0, 9, RowLayout::kMisaligned},
                            MuonCase{"NaN loss", {NAN, 1}}, MuonCase{"infinite norm", {3, INFINITY}}}) {
    round.cases.push_back(
        {std::string("muon/") + name_of(dtype) + " " + c.name, [=](Trial& t) { muon_case(t, dtype, c); }});
  }
}

}  // namespace facet::selftest
