#pragma once

#include "facet/ops/device.h"

namespace facet::cpu {

// Gives `device` the FLOP counts of the tuned kernels. They depend on neither the processor nor the threads.
void define_flops(Device& device);

}  // namespace facet::cpu
