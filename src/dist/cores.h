#pragma once

#include <sched.h>

#include <string>
#include <vector>

namespace facet {

struct CoreShare {
  cpu_set_t allowed;
  int threads = 1;
};

// Divides a node's cores between its ranks, which were started on the cores in `bound`. Ranks with the same cores
// split them. If together they leave some of `available` idle, they split all of those instead.
CoreShare share_cores(const std::vector<cpu_set_t>& bound, int local_rank, const cpu_set_t& available);

// Whether a rank's parent, which has this command line, is Open MPI 5's mpirun with no option that places ranks. On
// another node the parent is a daemon, which does not show the options.
bool leaves_binding_to_default(const std::vector<std::string>& command);

cpu_set_t own_cores();

// Applies this rank's share to the calling thread and to OpenMP. A binding or a thread count that the user chose stays.
void take_core_share(const std::vector<cpu_set_t>& bound, int local_rank);

}  // namespace facet
