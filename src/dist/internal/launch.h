#pragma once

#include <optional>
#include <string>

namespace facet {

// This process as one of several that a launcher started together.
struct LaunchedTask {
  std::string launcher;  // Such as "srun".
  std::string launch;    // The same for all tasks of this launch and for no others. Empty if the launcher gives none.
  int index = 0;
  int count = 0;
};

// What the environment says, whether or not the tasks became one MPI job. Nothing for a launch of one task.
std::optional<LaunchedTask> launched_task();

// How to start tasks so that they become one MPI job.
inline constexpr const char* kHowToLaunch =
    "start them with `srun --mpi=pmix` and an MPI that has PMIx (FACET_MPI_LIBRARY chooses one), or with the mpirun of "
    "an MPI that is installed here";

}  // namespace facet
