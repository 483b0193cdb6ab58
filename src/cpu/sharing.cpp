#include "cpu/sharing.h"

#include <fcntl.h>
#include <omp.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <condition_variable>
#include <cstdlib>
#include <mutex>
#include <system_error>
#include <utility>
#include <vector>

#include "facet/core/log.h"

namespace facet::cpu {
namespace {

// The time that this thread has been ready to run without a core since it last asked. 0 if the kernel does not count.
double seconds_kept_waiting() {
  const int file = open("/proc/thread-self/schedstat", O_RDONLY | O_CLOEXEC);
  if (file < 0) return 0;
  std::array<char, 96> text{};  // Nanoseconds on a core, nanoseconds waiting for one, and the number of turns.
  const bool filled = read(file, text.data(), text.size() - 1) > 0;
  close(file);
  if (!filled) return 0;
  char* second = nullptr;
  std::strtoll(text.data(), &second, 10);
  const int64_t total = std::strtoll(second, nullptr, 10);
  thread_local int64_t before = 0;
  return 1e-9 * static_cast<double>(total - std::exchange(before, total));
}

// OpenMP reads its wait policy once, as it loads. But while it has more threads than there are cores it stops
// spinning, as GCC's manual says under GOMP_SPINCOUNT. So this keeps a team of `threads` that does nothing.
void keep_idle_team(const std::stop_token& stop, int threads) {
#pragma omp parallel num_threads(threads)
  {
#pragma omp barrier
  }
  std::mutex mutex;
  std::unique_lock asleep(mutex);
  std::condition_variable_any().wait(asleep, stop, [] { return false; });
}

// OpenMP ends the program if a limit on processes denies it a thread, so this tries with threads that can fail.
bool can_start_threads(int count) {
  std::mutex gate;
  std::vector<std::jthread> started;
  const std::lock_guard closed(gate);
  try {
    while (std::ssize(started) < count) started.emplace_back([&gate] { const std::lock_guard passed(gate); });
  } catch (const std::system_error&) {
    return false;
  }
  return true;
}

}  // namespace

SpinTrials::Duration SpinTrials::retreat_after(double waited) {
  // A thread that shares its core with one busy process waits half of the time.
  constexpr double kCrowded = 0.3;
  if (waited < kCrowded) return next_retreat_ = Duration::zero();
  // The first crowded trial is only repeated, since even an idle machine runs something else now and then.
  return std::exchange(next_retreat_, std::clamp(4 * next_retreat_, kShortestRetreat, kLongestRetreat));
}

CoreSharing::CoreSharing()
    : adapts_(std::ranges::none_of(std::array{"OMP_WAIT_POLICY", "GOMP_SPINCOUNT", "KMP_BLOCKTIME"},
                                   [](const char* name) { return std::getenv(name) != nullptr; })),
      cores_(omp_get_num_procs()) {}

CoreSharing& CoreSharing::of_this_thread() {
  thread_local CoreSharing sharing;
  return sharing;
}

void CoreSharing::adapt(int threads) {
  if (!adapts_ || Clock::now() < due_ || omp_in_parallel() != 0) return;
  const bool after_trial = !idle_team_.joinable();
  idle_team_ = {};
  const double waited = share_waited(threads);
  const auto retreat = after_trial ? trials_.retreat_after(waited) : SpinTrials::Duration::zero();
  if (retreat.count() > 0) {
    const int idle = std::max(2, cores_ - threads + 2);
    // Twice as many, to leave room for the user's other programs.
    adapts_ = std::exchange(has_retreated_, true) || can_start_threads(2 * idle);
    if (adapts_) {
      idle_team_ = std::jthread(keep_idle_team, idle);
    } else {
      log_warning(
          "the cores are crowded, and a limit on processes keeps threads from giving way; set OMP_WAIT_POLICY=passive");
    }
  }
  due_ = Clock::now() + std::max(retreat, SpinTrials::kTrial);
}

// Since the last call.
double CoreSharing::share_waited(int threads) {
  double longest = 0;
#pragma omp parallel num_threads(threads) reduction(max : longest)
  longest = seconds_kept_waiting();
  const Clock::time_point now = Clock::now();
  return longest / std::chrono::duration<double>(now - std::exchange(measured_, now)).count();
}

}  // namespace facet::cpu
