#include "dist/cores.h"
#include "dist/watchdog.h"
#include "facet/dist/ranks.h"
#include "support/catch.h"

namespace facet {
namespace {

TEST_CASE("shares tile the whole and differ by at most one") {
  for (int size = 1; size <= 9; ++size) {
    for (int64_t total = 0; total <= 20; ++total) {
      int64_t next = 0;
      for (int rank = 0; rank < size; ++rank) {
        const Range share = Place{rank, size}.share_of(total);
        REQUIRE(share.first == next);
        REQUIRE((share.count == total / size || share.count == total / size + 1));
        next = share.end();
      }
      REQUIRE(next == total);
    }
  }
}

TEST_CASE("the watchdog blames the rank that stalls") {
  Watchdog watchdog(10);
  watchdog.listen_to("rank 2");
  watchdog.beat("reading");
  int64_t others_clock = 0;
  const auto after_seconds = [&](int seconds, bool pulses, bool others_progress) {
    std::optional<std::string> stall;
    for (int second = 0; second < seconds && !stall; ++second) {
      if (pulses) watchdog.hear(others_progress ? others_clock += 5 : others_clock);
      stall = watchdog.advance(1);
    }
    return stall.value_or("fine");
  };

  SECTION("itself") {
    CHECK(after_seconds(10, true, true) == "fine");
    CHECK_THAT(after_seconds(1, true, true), mentions("stalled for 10 s while reading"));
  }
  SECTION("a silent neighbour") {
    watchdog.set_waiting(true);
    CHECK_THAT(after_seconds(11, false, false), mentions("rank 2 has not answered"));
  }
  SECTION("nobody, while it waits for a slow rank") {
    watchdog.set_waiting(true);
    CHECK(after_seconds(1000, true, true) == "fine");
    watchdog.set_waiting(false);
    CHECK(after_seconds(10, true, false) == "fine");
  }
  SECTION("everybody, in a deadlock") {
    watchdog.set_waiting(true);
    CHECK(after_seconds(20, true, false) == "fine");
    CHECK_THAT(after_seconds(1, true, false), mentions("no rank has made progress"));
  }
}

cpu_set_t core_range(int first, int count) {
  cpu_set_t cores{};
  for (int core = first; core < first + count; ++core) CPU_SET(core, &cores);
  return cores;
}

TEST_CASE("ranks share out their node's cores") {
  const cpu_set_t node = core_range(0, 16);
  CHECK(share_cores({node, node, node}, 1, node).threads == 5);
  CHECK(share_cores(std::vector(20, node), 19, node).threads == 1);

  const CoreShare widened = share_cores({core_range(0, 1), core_range(1, 1)}, 1, node);
  CHECK(widened.threads == 8);
  CHECK(CPU_EQUAL(&widened.allowed, &node));

  const cpu_set_t socket = core_range(8, 8);
  const CoreShare kept = share_cores({core_range(0, 8), socket, core_range(0, 8), socket}, 3, node);
  CHECK(kept.threads == 4);
  CHECK(CPU_EQUAL(&kept.allowed, &socket));
}

TEST_CASE("a binding on Open MPI 5's command line is the user's") {
  using Words = std::vector<std::string>;
  CHECK(leaves_binding_to_default({"prterun", "-n", "2", "apps/trainer", "--out", "bind-test", "-", ""}));
  CHECK(leaves_binding_to_default({"/opt/bin/mpirun", "--mca", "btl", "self", "trainer"}));
  for (Words words :
       {Words{"--bind-to", "core"}, Words{"-bind-to", "core"}, Words{"--map-by=slot:PE=2"}, Words{"--cpu-list", "1"},
        Words{"-rf", "file"}, Words{"--app", "file"}, Words{"--prtemca", "hwloc_default_binding_policy", "core"}}) {
    INFO(words.front());
    words.insert(words.begin(), "prterun");
    CHECK(!leaves_binding_to_default(words));
  }
  CHECK(!leaves_binding_to_default({"prted", "--prtemca", "ess", "env"}));
  CHECK(!leaves_binding_to_default({}));
}

}  // namespace
}  // namespace facet
