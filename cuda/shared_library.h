#pragma once

#include <string>

namespace facet::cuda {

// One of NVIDIA's libraries, opened on demand so that a run that does not need it neither loads nor requires it.
// It stays loaded until the process ends.
class SharedLibrary {
 public:
  // Looks where the system's loader does, in NVIDIA's wheels, and in the toolkit that built this program.
  // Throws InputError.
  explicit SharedLibrary(std::string name);

  template <class Function>
  Function* find(const char* symbol) const {
    return reinterpret_cast<Function*>(address_of(symbol));
  }

 private:
  void* address_of(const char* symbol) const;

  std::string name_;
  void* handle_;
};

}  // namespace facet::cuda
