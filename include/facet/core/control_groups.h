#pragma once

#include <cstdint>
#include <filesystem>
#include <limits>

namespace facet {

// What a container or a batch system allows this process, through its Linux control groups or those above them.
struct GroupLimits {
  static constexpr int64_t kNone = std::numeric_limits<int64_t>::max();

  int64_t memory_bytes = kNone;
  int64_t cores = kNone;  // The CPU quota, rounded up.
};

// Reads proc/ and sys/ under `root`, in either version of control groups.
GroupLimits read_group_limits(const std::filesystem::path& root = "/");

// `threads`, or fewer if the CPU quota that `processes` share cannot keep them all running. Threads wait for each
// other after every op, so one that is paused stalls the rest. A count from OMP_NUM_THREADS is never lowered.
int within_cpu_quota(int threads, int processes = 1, const GroupLimits& limits = read_group_limits());

}  // namespace facet
