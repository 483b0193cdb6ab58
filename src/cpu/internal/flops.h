#pragma once

#include "facet/ops/device.h"
#include "facet/ops/mixers.h"

namespace facet::cpu {

// Gives `device` the FLOP counts of the tuned kernels. They depend on neither the processor nor the threads.
void define_flops(Device& device);

// The count of the first kernels, which kept no product for the backward pass.
double first_linsimp_flops(const ops::LinSimpForward& op);

}  // namespace facet::cpu
