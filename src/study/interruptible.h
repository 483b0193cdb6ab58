#pragma once

#include <algorithm>
#include <string>
#include <vector>

#include "facet/core/error.h"
#include "facet/dist/ranks.h"
#include "train/internal/stop.h"

namespace facet {

// Its message is the signal's name.
class Interrupted : public Error {
 public:
  using Error::Error;
};

// The same ranks, for work that may be dropped, such as scoring. After a stop signal to any of them they all throw
// Interrupted: that rank at its next beat, and the others at their next exchange. The work must end with an exchange.
class InterruptibleRanks : public Ranks {
 public:
  explicit InterruptibleRanks(Ranks& ranks) : ranks_(ranks) { place_ = ranks.place(); }

  // Every rank calls it, and gets the signal that any has received, or nothing.
  static std::string stop_signal(Ranks& ranks) { return std::ranges::max(ranks.exchange(StopSignals::received())); }

  std::vector<std::string> exchange(std::string_view mine) override {
    stop_if_asked();
    return ranks_.exchange(mine);
  }

  void beat(const char* activity) override {
    ranks_.beat(activity);
    if (!StopSignals::received().empty()) stop_if_asked();
  }

 private:
  void stop_if_asked() {
    if (const std::string signal = stop_signal(ranks_); !signal.empty()) throw Interrupted("{}", signal);
  }

  Ranks& ranks_;
};

}  // namespace facet
