#pragma once

// Moves weights and optimizer state between a stepper and whole, named tensors, which do not depend on the ranks.

#include "facet/train/checkpoint.h"
#include "train/starting_weights.h"

namespace facet {

// The moments start at zero. A tensor that `given` does not keep starts as it would without any.
void initialize_state(Stepper& stepper, uint64_t seed, const StartingWeights* given = nullptr);

void restore_state(Stepper& stepper, const Checkpoint& checkpoint, Ranks& ranks);

// Every rank calls it, and rank 0 writes the checkpoint's two tensor files. It refuses values that are not finite.
void save_state(Stepper& stepper, const Checkpoint& checkpoint, Ranks& ranks);

}  // namespace facet
