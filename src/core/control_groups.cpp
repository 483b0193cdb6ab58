#include "facet/core/control_groups.h"

#include <algorithm>
#include <cstdlib>
#include <fstream>
#include <string>
#include <vector>

namespace facet {
namespace {

// The whole numbers that a file starts with. It says "max" or -1 where there is no limit.
std::vector<int64_t> limits_in(const std::filesystem::path& path) {
  std::vector<int64_t> numbers;
  std::ifstream file(path);
  for (int64_t number = 0; file >> number && number > 0;) numbers.push_back(number);
  return numbers;
}

// Each version has only its own files, so both can be tried.
void apply_group(const std::filesystem::path& group, GroupLimits& limits) {
  for (const char* name : {"memory.max", "memory.limit_in_bytes"}) {
    for (const int64_t bytes : limits_in(group / name)) limits.memory_bytes = std::min(limits.memory_bytes, bytes);
  }
  std::vector<int64_t> times;  // The quota, then its period.
  for (const char* name : {"cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"}) {
    std::ranges::copy(limits_in(group / name), std::back_inserter(times));
  }
  if (times.size() == 2) limits.cores = std::min(limits.cores, (times[0] - 1) / times[1] + 1);
}

}  // namespace

GroupLimits read_group_limits(const std::filesystem::path& root) {
  GroupLimits limits;
  std::ifstream groups(root / "proc/self/cgroup");
  // A line is NUMBER:CONTROLLERS:GROUP. Version 1 mounts each list of controllers under its name, and 2 has none.
  for (std::string number, controllers, path;
       std::getline(groups, number, ':') && std::getline(groups, controllers, ':') && std::getline(groups, path);) {
    for (std::filesystem::path group = path;; group = group.parent_path()) {
      apply_group(root / "sys/fs/cgroup" / controllers / group.relative_path(), limits);
      if (!group.has_relative_path()) break;
    }
  }
  return limits;
}

int within_cpu_quota(int threads, int processes, const GroupLimits& limits) {
  if (std::getenv("OMP_NUM_THREADS") != nullptr) return threads;
  return static_cast<int>(std::clamp<int64_t>(limits.cores / processes, 1, threads));
}

}  // namespace facet
