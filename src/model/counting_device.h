#pragma once

#include "facet/ops/device.h"

namespace facet {

// Whose kernels the "executed" convention counts: always the CPU's, so that a budget is the same on every machine.
// It has no kernels to run.
const Device& counting_device();

}  // namespace facet
