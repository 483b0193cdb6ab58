#include "facet/cpu/device.h"

#include <omp.h>

#include <cstdlib>
#include <fstream>
#include <string>

#include "cpu/kernels.h"
#include "cpu/matmul.h"
#include "facet/core/control_groups.h"
#include "facet/core/error.h"
#include "facet/core/log.h"
#include "facet/ops/host_device.h"

namespace facet {
namespace {

std::string processor_name() {
  std::ifstream file("/proc/cpuinfo");
  for (std::string line; std::getline(file, line);) {
    const size_t colon = line.find(": ");
    if (line.starts_with("model name") && colon != std::string::npos) return line.substr(colon + 2);
  }
  return "CPU";
}

cpu::KernelSet choose_kernels() {
  const std::vector<cpu::KernelSet> sets = cpu::usable_kernel_sets();
  const char* forced = std::getenv("FACET_CPU_ISA");
  if (forced == nullptr || *forced == '\0') return sets.front();
  std::string choices;
  for (const cpu::KernelSet& set : sets) {
    if (set.isa == forced) {
      if (!cpu::limit_onednn(set.isa)) log_warning("FACET_CPU_ISA={} does not limit oneDNN's products", forced);
      return set;
    }
    choices += fmt::format("{}{}", choices.empty() ? "" : ", ", set.isa);
  }
  throw InputError("FACET_CPU_ISA is '{}', which this processor and build cannot run; unset it or use one of: {}",
                   forced, choices);
}

}  // namespace

std::unique_ptr<Device> make_cpu_device() {
  const cpu::KernelSet kernels = choose_kernels();
  const cpu::Team team(within_cpu_quota(omp_get_max_threads()));
  const bool fast_bf16 = kernels.isa == "avx512" && cpu::onednn_has_bf16();
  auto device =
      std::make_unique<HostDevice>(DeviceInfo{.kind = "cpu",
                                              .name = fmt::format("{}, {} thread{}, {}", processor_name(), team.size(),
                                                                  team.size() == 1 ? "" : "s", kernels.isa),
                                              .memory_bytes = host_memory_bytes(),
                                              .fast_bf16 = fast_bf16});
  kernels.define(*device, team);
  cpu::define_matmul(*device, team, fast_bf16);
  return device;
}

}  // namespace facet
