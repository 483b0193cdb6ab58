#include "facet/ops/host_device.h"

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>

#include "facet/core/control_groups.h"
#include "facet/core/error.h"
#include "facet/core/format.h"

namespace facet {

DeviceMemory HostDevice::allocate(int64_t bytes) {
  const auto size = static_cast<size_t>(std::max<int64_t>(bytes, 1));
  void* start = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (start == MAP_FAILED) {
    throw InputError(
        "cannot allocate {} of memory; lower train.micro_batch, set train.recompute=block, or raise the "
        "process's memory limit",
        human_bytes(bytes));
  }
  // Matrix products stride over many pages, and small ones overflow the TLB. A refusal only costs speed.
  madvise(start, size, MADV_HUGEPAGE);
  return {start, [size](void* memory) { munmap(memory, size); }};
}

void HostDevice::upload(const void* host, const Tensor& to) {
  if (to.size() > 0) std::memcpy(to.data, host, to.bytes());
}

void HostDevice::download(const Tensor& from, void* host) {
  if (from.size() > 0) std::memcpy(host, from.data, from.bytes());
}

int64_t host_memory_bytes() {
  return std::min<int64_t>(sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE), read_group_limits().memory_bytes);
}

}  // namespace facet
