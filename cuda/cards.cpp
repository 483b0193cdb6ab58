// Which GPUs can be used, and what is known of them.

#include "cards.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cstdlib>
#include <string_view>

#include "facet/cuda/device.h"
#include "kernels/kernels.h"
#include "status.h"

namespace facet {
namespace cuda {
namespace {

struct KnownCard {
  std::string_view name;
  double teraflops;
};

// Dense bf16 with fp32 accumulation, from NVIDIA's data sheets. The first name that occurs in a card's is taken.
constexpr auto kKnownCards = std::to_array<KnownCard>({
    {"H100 PCIe", 756},
    {"H100 NVL", 835},
    {"H100", 989},
    {"H200 NVL", 835},
    {"H200", 989},
    {"A100", 312},
    {"A800", 312},
    {"RTX 6000 Ada", 364},
    {"RTX A6000", 155},
    {"L40S", 362},
    {"L40", 181},
    {"A40", 150},
    {"RTX 4090", 165},
    {"RTX 3090", 71},
});

double peak_flops_of(std::string_view name) {
  if (name.find("Laptop") != std::string_view::npos) return 0;
  // Whole words only: an RTX A4000 is not an A40.
  std::string words = fmt::format(" {} ", name);
  std::ranges::replace(words, '-', ' ');
  for (const KnownCard& card : kKnownCards) {
    if (words.find(fmt::format(" {} ", card.name)) != std::string::npos) return card.teraflops * 1e12;
  }
  return 0;
}

cudaDeviceProp properties_of(int index) {
  cudaDeviceProp properties{};
  check(cudaGetDeviceProperties(&properties, index), "reading a GPU's properties");
  return properties;
}

std::optional<std::string> why_not_visible(int index) {
  int driver = 0;
  if (cudaDriverGetVersion(&driver) != cudaSuccess || driver == 0) {
    return "no NVIDIA driver was found; install one, or start the container with --gpus all";
  }
  int count = 0;
  const cudaError_t status = cudaGetDeviceCount(&count);
  if (status == cudaErrorInsufficientDriver) {
    return fmt::format(
        "the NVIDIA driver supports CUDA {}.{} and this build needs {}; update the driver, or rebuild "
        "with an older toolkit",
        driver / 1000, driver % 1000 / 10, CUDART_VERSION / 1000);
  }
  if (status == cudaErrorNoDevice || (status == cudaSuccess && count == 0)) {
    return "the NVIDIA driver sees no GPU; check nvidia-smi and CUDA_VISIBLE_DEVICES";
  }
  if (status != cudaSuccess) {
    return fmt::format("the NVIDIA driver did not start ({}); check nvidia-smi", cudaGetErrorString(status));
  }
  if (index < 0 || index >= count) {
    // Where Slurm confines each task to its own GPU, all of them are told CUDA_VISIBLE_DEVICES=0.
    const char* advice = std::getenv("SLURM_JOB_ID") == nullptr && std::getenv("SLURM_PROCID") == nullptr
                             ? ""
                             : "every task must see all of its node's GPUs, so ask Slurm for --gpus-per-node instead "
                               "of --gpus-per-task, or add --gpu-bind=none, and ";
    return fmt::format("there is no GPU {} among the {} visible; {}start at most one rank for each GPU", index, count,
                       advice);
  }
  return std::nullopt;
}

}  // namespace

DeviceInfo describe_card(int index) {
  const cudaDeviceProp card = properties_of(index);
  return {.kind = "cuda",
          .name = fmt::format("{}, sm_{}{}", card.name, card.major, card.minor),
          .memory_bytes = static_cast<int64_t>(card.totalGlobalMem),
          .fast_bf16 = true,
          .peak_flops = peak_flops_of(card.name),
          .head_rows = kHeadRows};
}

}  // namespace cuda

std::optional<std::string> why_no_gpu(int index) {
  if (auto reason = cuda::why_not_visible(index)) return reason;
  const cudaDeviceProp card = cuda::properties_of(index);
  if (card.major < 8) {
    return fmt::format(
        "the {} is sm_{}{}, and Facet needs sm_80 (Ampere) or later; choose another GPU with "
        "CUDA_VISIBLE_DEVICES",
        card.name, card.major, card.minor);
  }
  cudaError_t status = cudaSetDevice(index);
  if (status == cudaSuccess) status = cuda::find_kernel_image();
  if (status == cudaSuccess) return std::nullopt;
  if (status == cudaErrorNoKernelImageForDevice || status == cudaErrorInvalidDeviceFunction ||
      status == cudaErrorUnsupportedPtxVersion) {
    return fmt::format("this build has no kernels for the {0}; rebuild with -DCMAKE_CUDA_ARCHITECTURES={1}{2}",
                       card.name, card.major, card.minor);
  }
  return fmt::format(
      "the {} cannot be opened ({}); stop other programs that use it, or choose another GPU with "
      "CUDA_VISIBLE_DEVICES",
      card.name, cudaGetErrorString(status));
}

}  // namespace facet
