#include "dist/watchdog.h"

#include <fmt/format.h>

namespace facet {

void Watchdog::beat(const char* activity) {
  const std::scoped_lock lock(mutex_);
  activity_ = activity;
  ++clock_;
  since_beat_ = since_any_progress_ = 0;
}

void Watchdog::set_waiting(bool waiting) {
  const std::scoped_lock lock(mutex_);
  if (waiting != waiting_) since_beat_ = 0;
  waiting_ = waiting;
}

void Watchdog::listen_to(std::string neighbour) {
  const std::scoped_lock lock(mutex_);
  neighbour_ = std::move(neighbour);
  since_pulse_ = 0;
}

void Watchdog::hear(int64_t clock) {
  const std::scoped_lock lock(mutex_);
  since_pulse_ = 0;
  if (clock > clock_) {
    clock_ = clock;
    since_any_progress_ = 0;
  }
}

int64_t Watchdog::clock() const {
  const std::scoped_lock lock(mutex_);
  return clock_;
}

std::optional<std::string> Watchdog::advance(double seconds) {
  const std::scoped_lock lock(mutex_);
  since_beat_ += seconds;
  since_pulse_ += seconds;
  since_any_progress_ += seconds;
  if (!waiting_ && since_beat_ > limit_) {
    return fmt::format("stalled for {:g} s while {}; if that can take so long, raise --stall-timeout", limit_,
                       activity_);
  }
  if (!neighbour_.empty() && since_pulse_ > limit_) {
    return fmt::format(
        "{} has not answered for {:g} s; it is frozen, dead or cut off. If mpirun now waits on, kill it; "
        "docs/scaling.md has the oob_tcp_keepalive settings that prevent that",
        neighbour_, limit_);
  }
  if (waiting_ && since_any_progress_ > 2 * limit_) {
    return fmt::format("no rank has made progress for {:g} s while {}; check the network", 2 * limit_, activity_);
  }
  return std::nullopt;
}

}  // namespace facet
