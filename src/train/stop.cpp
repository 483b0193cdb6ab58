#include "train/internal/stop.h"

#include <atomic>
#include <cstdint>
#include <ctime>

namespace facet {
namespace {

// A signal handler can reach nothing but static storage.
std::atomic<int> received_signal = 0;
std::atomic<int64_t> first_interrupt_ms = 0;
std::atomic<int> living_handlers = 0;

void on_stop_signal(int number) {
  received_signal = number;
  if (number != SIGINT) return;
  // One Ctrl-C may arrive twice, from the terminal and from a wrapper that forwards it.
  timespec time{};
  clock_gettime(CLOCK_MONOTONIC, &time);
  const int64_t now = time.tv_sec * 1000 + time.tv_nsec / 1'000'000;
  if (int64_t first = 0; !first_interrupt_ms.compare_exchange_strong(first, now) && now - first >= 1000) {
    std::signal(SIGINT, SIG_DFL);
    std::raise(SIGINT);
  }
}

}  // namespace

StopSignals::StopSignals() {
  if (living_handlers++ == 0) {
    received_signal = 0;
    first_interrupt_ms = 0;
  }
  for (size_t i = 0; i < kSignals.size(); ++i) {
    struct sigaction action{};
    action.sa_handler = kSignals[i] == SIGXFSZ ? SIG_IGN : on_stop_signal;
    action.sa_flags = SA_RESTART | SA_ONSTACK;  // See cpu/signal_stack.h.
    sigaction(kSignals[i], &action, &previous_[i]);
  }
}

StopSignals::~StopSignals() {
  for (size_t i = 0; i < kSignals.size(); ++i) sigaction(kSignals[i], &previous_[i], nullptr);
  --living_handlers;
}

void StopSignals::request() { received_signal = SIGUSR1; }

std::string_view StopSignals::received() {
  const int number = received_signal;
  if (number == 0) return "";
  return number == SIGTERM ? "SIGTERM" : number == SIGINT ? "SIGINT" : "SIGUSR1";
}

}  // namespace facet
