#include "train/metrics.h"

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <charconv>
#include <cstring>
#include <utility>

#include "facet/core/error.h"
#include "facet/core/files.h"

namespace facet {
namespace {

[[noreturn]] void fail_on_metrics(const std::filesystem::path& path) {
  throw Error("cannot write {}: {}; once that is fixed, the same command resumes from the last checkpoint",
              path.string(), std::strerror(errno));
}

// A resume may pass over millions of lines, so this reads no more of one than it must.
std::optional<int64_t> step_of_line(std::string_view line) {
  const size_t digits = line.find_first_of("0123456789", line.find("\"step\""));
  int64_t step = 0;
  if (digits == std::string_view::npos || line.find('}', digits) == std::string_view::npos ||
      std::from_chars(line.data() + digits, line.data() + line.size(), step).ec != std::errc{}) {
    return std::nullopt;
  }
  return step;
}

}  // namespace

std::string_view metrics_until(std::string_view text, int64_t last_step) {
  size_t kept = 0;
  for (size_t start = 0, end = 0; (end = text.find('\n', start)) != std::string_view::npos; start = end + 1) {
    const std::optional<int64_t> step = step_of_line(text.substr(start, end - start));
    if (!step) continue;  // It stays only if sound lines follow.
    if (*step > last_step) break;
    kept = end + 1;
  }
  return text.substr(0, kept);
}

MetricsLog::MetricsLog(std::filesystem::path path, int64_t last_step) : path_(std::move(path)) {
  if (std::filesystem::exists(path_)) {
    const MappedFile file(path_);
    const std::string_view text(reinterpret_cast<const char*>(file.bytes().data()), file.bytes().size());
    const auto kept = static_cast<off_t>(metrics_until(text, last_step).size());
    if (truncate(path_.c_str(), kept) != 0) fail_on_metrics(path_);
  }
  descriptor_ = open(path_.c_str(), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0666);
  if (descriptor_ < 0) fail_on_metrics(path_);
}

MetricsLog::~MetricsLog() { close(descriptor_); }

void MetricsLog::append(const StepMetrics& metrics) {
  std::string line =
      fmt::format(R"({{"step": {}, "tokens": {}, "loss": {}, "lr": {}, "grad_norm": {}, )"
                  R"("tokens_per_second": {:.6g})",
                  metrics.step, metrics.tokens, metrics.loss, metrics.lr, metrics.grad_norm, metrics.tokens_per_second);
  if (metrics.initial_val_loss) line += fmt::format(R"(, "initial_val_loss": {})", *metrics.initial_val_loss);
  if (metrics.val_loss) line += fmt::format(R"(, "val_loss": {})", *metrics.val_loss);
  if (metrics.val_bits_per_byte) line += fmt::format(R"(, "val_bits_per_byte": {})", *metrics.val_bits_per_byte);
  const char* before = R"(, "val_loss_by_source": {)";
  for (const auto& [name, loss] : metrics.val_loss_by_source) {
    line += fmt::format(R"({}"{}": {})", std::exchange(before, ", "), name, loss);
  }
  line += metrics.val_loss_by_source.empty() ? "}\n" : "}}\n";
  for (std::string_view left = line; !left.empty();) {
    const ssize_t written = write(descriptor_, left.data(), left.size());
    if (written < 0 && errno != EINTR) fail_on_metrics(path_);
    if (written > 0) left.remove_prefix(written);
  }
}

void MetricsLog::sync() {
  if (fsync(descriptor_) != 0) fail_on_metrics(path_);
}

}  // namespace facet
