#include "dist/internal/launch.h"

#include <array>
#include <charconv>
#include <cstdlib>
#include <string_view>

namespace facet {
namespace {

// The variables that a launcher sets.
struct LauncherVariables {
  const char* launcher;
  const char* count;
  const char* index;
  const char* launch;
};

// Innermost first, since mpirun and torchrun are often themselves started by Slurm. A batch script has only the last
// row's, with index 0.
constexpr auto kLauncherVariables = std::to_array<LauncherVariables>({
    {"Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "PMIX_NAMESPACE"},
    {"MVAPICH's mpirun", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK", "MPIRUN_ID"},
    {"a PMI launcher", "PMI_SIZE", "PMI_RANK", "PMI_JOBID"},
    {"torchrun", "WORLD_SIZE", "RANK", ""},
    {"srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_STEP_ID"},
    {"srun", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_STEP_ID"},
});

std::string text_in(const char* variable) {
  const char* text = std::getenv(variable);
  return text == nullptr ? "" : text;
}

std::optional<int> number_in(const char* variable) {
  const std::string text = text_in(variable);
  int number = 0;
  if (std::from_chars(text.data(), text.data() + text.size(), number).ec != std::errc()) return std::nullopt;
  return number;
}

}  // namespace

std::optional<LaunchedTask> launched_task() {
  for (const LauncherVariables& variables : kLauncherVariables) {
    const std::optional<int> count = number_in(variables.count), index = number_in(variables.index);
    if (!count || !index) continue;
    if (*count < 2) break;
    std::string launch = text_in(variables.launch);
    if (!launch.empty()) launch += "/" + text_in("SLURM_JOB_ID") + "/" + text_in("SLURM_RESTART_COUNT");
    return LaunchedTask{.launcher = variables.launcher, .launch = launch, .index = *index, .count = *count};
  }
  return std::nullopt;
}

}  // namespace facet
