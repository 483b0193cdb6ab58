#include "shared_library.h"

#include <dlfcn.h>

#include <algorithm>
#include <filesystem>
#include <utility>
#include <vector>

#include "facet/core/error.h"

namespace facet::cuda {
namespace {

// The folders of NVIDIA's wheels in the Python environment that holds this program, and then the toolkit that built it.
std::vector<std::filesystem::path> other_folders() {
  std::error_code ignored;
  const auto prefix = std::filesystem::read_symlink("/proc/self/exe", ignored).parent_path().parent_path();
  std::vector<std::filesystem::path> folders;
  for (const char* lib : {"lib", "lib64"}) {
    for (const auto& python : std::filesystem::directory_iterator(prefix / lib, ignored)) {
      if (!python.path().filename().string().starts_with("python3")) continue;
      for (const char* packages : {"site-packages", "dist-packages"}) {
        for (const auto& wheel : std::filesystem::directory_iterator(python.path() / packages / "nvidia", ignored)) {
          folders.push_back(wheel.path() / "lib");
        }
      }
    }
  }
  std::ranges::sort(folders);
  folders.emplace_back(FACET_CUDA_LIBRARY_DIR);
  folders.emplace_back(FACET_CUDA_LIBRARY_DIR "/../../../lib");  // Where a toolkit from conda has NCCL.
  return folders;
}

}  // namespace

SharedLibrary::SharedLibrary(std::string name) : name_(std::move(name)), handle_(dlopen(name_.c_str(), RTLD_LAZY)) {
  if (handle_ != nullptr) return;
  const std::string reason = dlerror();
  for (const std::filesystem::path& folder : other_folders()) {
    handle_ = dlopen((folder / name_).c_str(), RTLD_LAZY);
    if (handle_ != nullptr) return;
  }
  throw InputError(
      "cannot load {} ({}); install it (for a wheel, with the extra [cuda]), or add its folder to LD_LIBRARY_PATH",
      name_, reason);
}

void* SharedLibrary::address_of(const char* symbol) const {
  void* address = dlsym(handle_, symbol);
  if (address == nullptr) throw InputError("{} has no function {}; install a newer version", name_, symbol);
  return address;
}

}  // namespace facet::cuda
