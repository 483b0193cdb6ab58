// bench_decode CONFIG [KEY=VALUE]...
// Time and memory for each decoded token on the CPU, early and late in one sequence, against the memory bandwidth.

#include <omp.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <cstring>
#include <fstream>

#include "facet/core/control_groups.h"
#include "facet/core/error.h"
#include "facet/core/format.h"
#include "facet/core/log.h"
#include "facet/infer/runner.h"

namespace facet {
namespace {

constexpr int kTimedTokens = 48;

double seconds_of(const std::function<void()>& work) {
  const auto start = std::chrono::steady_clock::now();
  work();
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

double median(std::vector<double> values) {
  std::ranges::sort(values);
  return values[values.size() / 2];
}

int64_t resident_bytes() {
  int64_t pages = 0;
  std::ifstream("/proc/self/statm") >> pages >> pages;
  return pages * sysconf(_SC_PAGESIZE);
}

// All cores search for a byte that is not there, which is the C library's fastest pure read.
void read_through(const Tensor& memory) {
  constexpr int64_t kPiece = 1 << 22;
  static const int kThreads = within_cpu_quota(omp_get_max_threads());
  int64_t found = 0;
#pragma omp parallel for reduction(+ : found) num_threads(kThreads)
  for (int64_t at = 0; at < memory.cols; at += kPiece) {
    found += std::memchr(memory.as<char>() + at, 0, std::min(kPiece, memory.cols - at)) != nullptr ? 1 : 0;
  }
  if (found != 0) throw Error("the bandwidth test stopped early");
}

void run(const Config& config) {
  constexpr std::array<int64_t, 2> kPositions{256, 16384};
  Runner runner(config, nullptr);
  OwnedArena arena(runner.device(), runner.weight_bytes());
  const Tensor memory = arena.take(DType::kByte, 1, runner.weight_bytes());
  std::memset(memory.data, 1, memory.bytes());
  std::vector<int32_t> tokens(kPositions.back() + kTimedTokens);
  for (size_t i = 0; i < tokens.size(); ++i) tokens[i] = static_cast<int32_t>(mix_bits(i) % config.model.vocab_size);

  std::vector<std::vector<std::string>> rows{
      {"position", "ms/token", "state", "resident", "weights GB/s", "memory GB/s", "share"}};
  runner.start(std::ssize(tokens));
  int64_t done = 0;
  for (const int64_t position : kPositions) {
    runner.feed(std::span(tokens).subspan(done, position - done));
    // The two alternate, so that both meet the same moods of the machine.
    std::vector<double> decoding;
    std::vector<double> reading;
    for (done = position; done < position + kTimedTokens; ++done) {
      decoding.push_back(seconds_of([&] { runner.feed({&tokens[done], 1}); }));
      reading.push_back(seconds_of([&] { read_through(memory); }));
    }
    const double gigabytes = static_cast<double>(memory.bytes()) / 1e9;
    rows.push_back({with_commas(position), fmt::format("{:.1f}", 1e3 * median(decoding)),
                    human_bytes(runner.state_bytes()), fmt::format("{} MiB", (resident_bytes() - memory.bytes()) >> 20),
                    fmt::format("{:.1f}", gigabytes / median(decoding)),
                    fmt::format("{:.1f}", gigabytes / median(reading)),
                    fmt::format("{:.0f}%", 100 * median(reading) / median(decoding))});
  }
  fmt::print("{} on {}\n{}", config.name, runner.device().info().name, format_table(rows, 0));
}

}  // namespace
}  // namespace facet

int main(int argc, char** argv) try {
  if (argc < 2) throw facet::InputError("usage: bench_decode CONFIG [KEY=VALUE]...");
  std::vector<std::string> overrides(argv + 2, argv + argc);
  overrides.emplace_back("train.device=cpu");
  facet::run(facet::load_config(argv[1], overrides, facet::mixer_kinds()));
} catch (const std::exception& error) {
  facet::log_message(facet::LogLevel::kError, error.what());
  return 1;
}
