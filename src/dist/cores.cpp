#include "dist/cores.h"

#include <omp.h>
#include <unistd.h>

#include <algorithm>
#include <cstdlib>

#include "facet/core/control_groups.h"

namespace facet {
namespace {

// By default mpirun binds each of one or two ranks to a single core, however many the node has.
bool bound_by_default() {
  const auto set = [](const char* name) { return std::getenv(name) != nullptr; };
  return set("OMPI_COMM_WORLD_SIZE") &&
         std::ranges::none_of(
             std::initializer_list<const char*>{"OMPI_MCA_hwloc_base_binding_policy", "OMPI_MCA_hwloc_base_cpu_list",
                                                "OMPI_MCA_hwloc_base_cpu_set", "OMPI_MCA_rmaps_base_mapping_policy",
                                                "OMPI_MCA_orte_rankfile", "OMPI_MCA_rmaps_rank_file_path"},
             set);
}

cpu_set_t cores_of(pid_t process) {
  cpu_set_t cores{};
  if (sched_getaffinity(process, sizeof cores, &cores) != 0) CPU_ZERO(&cores);
  return cores;
}

}  // namespace

CoreShare share_cores(const std::vector<cpu_set_t>& bound, int local_rank, const cpu_set_t& available) {
  cpu_set_t used{};
  for (const cpu_set_t& cores : bound) CPU_OR(&used, &used, &cores);
  if (CPU_COUNT(&used) < CPU_COUNT(&available)) {
    return {available, std::max(1, CPU_COUNT(&available) / static_cast<int>(bound.size()))};
  }
  const cpu_set_t& mine = bound[local_rank];
  const auto sharers = std::ranges::count_if(bound, [&](const cpu_set_t& cores) { return CPU_EQUAL(&cores, &mine); });
  return {mine, std::max(1, CPU_COUNT(&mine) / static_cast<int>(sharers))};
}

cpu_set_t own_cores() { return cores_of(0); }

void take_core_share(const std::vector<cpu_set_t>& bound, int local_rank) {
  const CoreShare share = share_cores(bound, local_rank, bound_by_default() ? cores_of(getppid()) : bound[local_rank]);
  if (sched_setaffinity(0, sizeof share.allowed, &share.allowed) != 0) return;  // The launcher's binding stays.
  if (std::getenv("OMP_NUM_THREADS") != nullptr) return;
  omp_set_num_threads(within_cpu_quota(share.threads, static_cast<int>(bound.size())));
}

}  // namespace facet
