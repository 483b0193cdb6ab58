#include "facet/core/control_groups.h"

#include "support/catch.h"
#include "support/temp_dir.h"

namespace facet {

TEST_CASE("the tightest limit of a control group and those above it counts") {
  const TempDir root;
  CHECK(read_group_limits(root.path()).cores == GroupLimits::kNone);

  SECTION("version 2") {
    root.write("proc/self/cgroup", "0::/pod/job:1\n");
    root.write("sys/fs/cgroup/cpu.max", "800000 100000\n");
    root.write("sys/fs/cgroup/pod/cpu.max", "250000 100000\n");
    root.write("sys/fs/cgroup/pod/memory.max", "max\n");
    root.write("sys/fs/cgroup/pod/job:1/cpu.max", "max 100000\n");
    root.write("sys/fs/cgroup/pod/job:1/memory.max", "4096\n");
  }
  SECTION("version 1, in a container that sees its own group as the top") {
    root.write("proc/self/cgroup", "5:memory:/docker/a\n4:cpu,cpuacct:/docker/a\n1:name=systemd:/\n");
    root.write("sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us", "150000\n");
    root.write("sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us", "50000\n");
    root.write("sys/fs/cgroup/cpu,cpuacct/docker/cpu.cfs_quota_us", "-1\n");
    root.write("sys/fs/cgroup/cpu,cpuacct/docker/cpu.cfs_period_us", "100000\n");
    root.write("sys/fs/cgroup/memory/memory.limit_in_bytes", "4096\n");
  }
  const GroupLimits limits = read_group_limits(root.path());
  CHECK(limits.cores == 3);
  CHECK(limits.memory_bytes == 4096);
}

TEST_CASE("threads fit the CPU quota unless their number was chosen") {
  setenv("OMP_NUM_THREADS", "64", 1);
  CHECK(within_cpu_quota(64, 1, {.cores = 4}) == 64);
  unsetenv("OMP_NUM_THREADS");
  CHECK(within_cpu_quota(64, 1, {}) == 64);
  CHECK(within_cpu_quota(64, 1, {.cores = 4}) == 4);
  CHECK(within_cpu_quota(2, 1, {.cores = 4}) == 2);
  CHECK(within_cpu_quota(32, 2, {.cores = 4}) == 2);
  CHECK(within_cpu_quota(8, 8, {.cores = 4}) == 1);
}

}  // namespace facet
