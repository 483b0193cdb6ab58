#include "dist/mpi/library.h"

#include <dlfcn.h>
#include <fmt/ranges.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <sstream>
#include <string>
#include <vector>

#include "facet/core/error.h"

namespace facet {
namespace {

static_assert(sizeof(MpiHandle) == 8 && std::endian::native == std::endian::little);

std::filesystem::path program_of(const std::string& process) {
  std::error_code ignored;
  return std::filesystem::read_symlink("/proc/" + process + "/exe", ignored);
}

// The nearest ancestor that is one of an MPI's launchers or daemons, or an empty path.
std::filesystem::path launching_program() {
  constexpr std::array kNames = {"mpirun", "orterun", "orted", "prte", "prterun", "prted", "hydra_pmi_proxy"};
  for (pid_t process = getppid(); process > 0;) {
    std::filesystem::path program = program_of(std::to_string(process));
    if (std::ranges::count(kNames, program.filename().string()) > 0) return program;
    std::ifstream status(fmt::format("/proc/{}/status", process));
    process = 0;
    for (std::string word; status >> word;) {
      if (word == "PPid:") status >> process;
    }
  }
  return {};
}

// Best first: beside the launcher, where the loader looks (the empty path), beside this program, where pip and conda
// put theirs, and beside each mpirun on the PATH.
std::vector<std::filesystem::path> mpi_folders() {
  std::vector<std::filesystem::path> folders;
  const auto add_beside = [&](const std::filesystem::path& program) {
    if (program.empty()) return;
    for (const char* name : {"lib", "lib64"}) folders.push_back(program.parent_path().parent_path() / name);
  };
  add_beside(launching_program());
  folders.emplace_back();
  add_beside(program_of("self"));
  const char* path = std::getenv("PATH");
  std::istringstream entries(path != nullptr ? path : "");
  for (std::string entry; std::getline(entries, entry, ':');) {
    std::error_code ignored;
    if (entry.starts_with('/')) add_beside(std::filesystem::canonical(entry + "/mpirun", ignored));
  }
  return folders;
}

// Global, because an MPI's plug-ins look for its symbols there.
bool open_globally(const std::filesystem::path& library) {
  return dlopen(library.c_str(), RTLD_LAZY | RTLD_GLOBAL) != nullptr;
}

// Open MPI's and then the MPICH family's, unless the launcher speaks only MPICH's protocol.
std::vector<std::string> usual_mpi_names() {
  std::vector<std::string> names = {"libmpi.so.40", "libmpi.so.12", "libmpich.so.12", "libmpi_cray.so.12"};
  if (std::getenv("OMPI_COMM_WORLD_SIZE") == nullptr && std::getenv("PMIX_RANK") == nullptr) {
    std::ranges::rotate(names, names.begin() + 1);
  }
  return names;
}

void open_mpi_library() {
  if (dlsym(RTLD_DEFAULT, "PMPI_Init_thread") != nullptr) return;  // The program that uses Facet links one itself.
  const char* variable = std::getenv("FACET_MPI_LIBRARY");
  const std::string named = variable != nullptr ? variable : "";
  if (named.find('/') != std::string::npos) {
    if (open_globally(named)) return;
    throw InputError("cannot load FACET_MPI_LIBRARY ({}); name the libmpi.so of your launcher's MPI", dlerror());
  }
  const std::vector<std::string> names = named.empty() ? usual_mpi_names() : std::vector{named};
  const std::vector<std::filesystem::path> folders = mpi_folders();
  for (const std::string& name : names) {
    for (const std::filesystem::path& folder : folders) {
      if (open_globally(folder / name)) return;
      std::error_code ignored;
      if (!folder.empty() && exists(folder / name, ignored)) {
        throw InputError("cannot load {} ({}); load its module, or name another in FACET_MPI_LIBRARY",
                         (folder / name).string(), dlerror());
      }
    }
  }
  throw InputError(
      "a launcher started this process, but none of {} can be loaded; install Open MPI or MPICH, load its module, or "
      "name its library in FACET_MPI_LIBRARY",
      fmt::join(names, ", "));
}

void* mpi_symbol(const char* name) {
  void* address = dlsym(RTLD_DEFAULT, name);
  if (address == nullptr)
    throw InputError("the MPI library has no {}; use Open MPI or MPICH, version 3 or later", name);
  return address;
}

void require_mpich_family() {
  std::array<char, 8192> text{};  // MPICH's limit for it.
  int length = 0;
  MPI_Get_library_version(text.data(), &length);
  const std::string_view version = text.data();
  for (const char* member : {"MPICH", "MVAPICH", "Intel"}) {
    if (version.find(member) != std::string_view::npos) return;
  }
  throw InputError("the MPI library, \"{}\", has an unknown interface; name Open MPI's or MPICH's in FACET_MPI_LIBRARY",
                   version.substr(0, version.find('\n')));
}

}  // namespace

void load_mpi() {
  open_mpi_library();
  // NOLINTBEGIN(bugprone-macro-parentheses, performance-no-int-to-ptr)
#define FACET_FIND(name, ...) name = reinterpret_cast<decltype(name)>(mpi_symbol(#name));
  FACET_MPI_FUNCTIONS(FACET_FIND)
#undef FACET_FIND

  const bool open_mpi = dlsym(RTLD_DEFAULT, "ompi_mpi_comm_world") != nullptr;
  if (!open_mpi) require_mpich_family();
#define FACET_FIND(name, symbol, value) name = open_mpi ? reinterpret_cast<MpiHandle>(mpi_symbol(#symbol)) : value;
  FACET_MPI_HANDLES(FACET_FIND)
#undef FACET_FIND
  MPI_IN_PLACE = reinterpret_cast<void*>(intptr_t{open_mpi ? 1 : -1});
  MPI_STATUS_IGNORE = reinterpret_cast<void*>(intptr_t{open_mpi ? 0 : 1});
  MPI_COMM_TYPE_SHARED = open_mpi ? 0 : 1;
  // NOLINTEND(bugprone-macro-parentheses, performance-no-int-to-ptr)
}

}  // namespace facet
