#pragma once

#include <memory>

#include "facet/dist/ranks.h"

namespace facet {

// Joins the job that a launcher started.
std::unique_ptr<Ranks> start_mpi(double stall_seconds);

}  // namespace facet
