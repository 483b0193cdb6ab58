#pragma once

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "facet/ops/device.h"

namespace facet {

struct DeviceRequest {
  std::string kind = "auto";  // auto, cpu or cuda
  int local_rank = 0;         // Which of the node's GPUs.
  // Above 0, a GPU of this size that can be planned against but runs nothing. No card is needed.
  int64_t planned_gpu_bytes = 0;
};

// `auto` takes a GPU when there is one, and otherwise says why it takes the CPU.
std::unique_ptr<Device> open_device(const DeviceRequest& request);

// open_device() calls each of these on its device. A program adds one that defines the kernels of its own ops.
std::vector<std::function<void(Device&)>>& device_extensions();

// The type of activations and matrices for a `train.precision`.
DType compute_type(const std::string& precision, const Device& device);

}  // namespace facet
