#include "cpu/sharing.h"

#include "support/catch.h"

namespace facet {
namespace {

TEST_CASE("threads retreat for longer while their cores stay crowded") {
  cpu::SpinTrials trials;
  std::vector<int64_t> retreats;
  for (const double waited : {0.0, 0.5, 0.1, 0.5, 0.5, 0.9, 0.5, 0.5, 0.1, 0.5, 0.5}) {
    retreats.push_back(trials.retreat_after(waited).count());
  }
  CHECK(retreats == std::vector<int64_t>{0, 0, 0, 0, 250, 1000, 2000, 2000, 0, 0, 250});
}

}  // namespace
}  // namespace facet
