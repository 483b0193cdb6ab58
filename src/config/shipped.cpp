#include "facet/config/config.h"
#include "facet/core/format.h"

namespace facet {
namespace {

const char* library_configs = FACET_SOURCE_CONFIGS;

}  // namespace

std::filesystem::path shipped_configs_directory() {
  std::error_code ignored;
  const auto prefix = std::filesystem::read_symlink("/proc/self/exe", ignored).parent_path().parent_path();
  const auto installed = prefix / "share" / "facet" / "configs";
  return std::filesystem::is_directory(installed, ignored) ? installed : library_configs;
}

std::string download_script() {
  const std::filesystem::path script = shipped_configs_directory().parent_path() / "scripts" / "download.sh";
  std::error_code ignored;
  const bool here = std::filesystem::equivalent(script, "scripts/download.sh", ignored);
  return here || !exists(script, ignored) ? "scripts/download.sh" : shell_quote(script.string());
}

bool internal::locate_library_configs(const char* directory) noexcept {
  library_configs = directory;
  return true;
}

}  // namespace facet
