#pragma once

#include "facet/config/config.h"  // IWYU pragma: keep. It locates an installed library's configs.

namespace facet {

// The whole `trainer` program, for one that registers its own mixers first. Link facet::trainer.
// Returns the exit code.
int run_trainer(int argc, char** argv);

}  // namespace facet
