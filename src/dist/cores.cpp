#include "dist/cores.h"

#include <omp.h>
#include <strings.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <string_view>

#include "facet/core/control_groups.h"

namespace facet {
namespace {

bool has_variable(const char* name) { return std::getenv(name) != nullptr; }

// Open MPI 5 takes leave to oversubscribe as a mapping policy, though it chooses no cores.
bool chooses_cores(const char* variable) {
  return has_variable(variable) && strcasecmp(std::getenv(variable), ":oversubscribe") != 0;
}

std::vector<std::string> parents_command() {
  std::ifstream file("/proc/" + std::to_string(getppid()) + "/cmdline");
  std::vector<std::string> words;
  for (std::string word; std::getline(file, word, '\0');) words.push_back(word);
  return words;
}

// By default Open MPI's mpirun binds each of one or two ranks to a single core, however many the node has.
bool bound_by_default() {
  constexpr std::array kChoices{"OMPI_MCA_hwloc_base_binding_policy",
                                "OMPI_MCA_hwloc_base_cpu_list",
                                "OMPI_MCA_hwloc_base_cpu_set",
                                "OMPI_MCA_rmaps_base_mapping_policy",
                                "OMPI_MCA_orte_rankfile",
                                "OMPI_MCA_rmaps_rank_file_path",
                                "PRTE_MCA_hwloc_default_binding_policy",
                                "PRTE_MCA_hwloc_default_cpu_list",
                                "PRTE_MCA_rmaps_default_mapping_policy"};
  if (!has_variable("OMPI_COMM_WORLD_SIZE") || std::ranges::any_of(kChoices, chooses_cores)) return false;
  // Version 4 passes its options on as those variables. Version 5 passes on nothing.
  return !has_variable("PRTE_LAUNCHED") || leaves_binding_to_default(parents_command());
}

cpu_set_t cores_of(pid_t process) {
  cpu_set_t cores{};
  if (sched_getaffinity(process, sizeof cores, &cores) != 0) CPU_ZERO(&cores);
  return cores;
}

}  // namespace

bool leaves_binding_to_default(const std::vector<std::string>& command) {
  if (command.empty()) return false;
  const std::string program = std::filesystem::path(command.front()).filename();
  if (program != "prterun" && !program.starts_with("mpirun") && !program.starts_with("mpiexec")) return false;
  constexpr auto kChoices =
      std::to_array<std::string_view>({"bind-", "map-by", "cpu-list", "cpu-set", "cpus-per-", "rankfile", "app", "tune",
                                       "hwloc_base_", "hwloc_default_", "rmaps_base_mapping", "rmaps_default_mapping"});
  return std::ranges::none_of(command, [&](std::string_view word) {
    const size_t dashes = std::min(word.find_first_not_of('-'), word.size());
    const std::string_view name = word.substr(dashes);
    if (dashes == 0 && !name.starts_with("hwloc_") && !name.starts_with("rmaps_")) return false;
    return name == "rf" || std::ranges::any_of(kChoices, [&](auto choice) { return name.starts_with(choice); });
  });
}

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
