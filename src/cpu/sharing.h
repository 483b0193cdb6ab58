#pragma once

#include <chrono>
#include <thread>

namespace facet::cpu {

// Threads that spin between ops are the fastest on free cores, and ruinous when they wait for one that has no core.
// So they spin on trial, and this decides from each trial whether they are to sleep between ops for a while instead.
class SpinTrials {
 public:
  using Duration = std::chrono::milliseconds;
  static constexpr Duration kTrial{40}, kShortestRetreat{250}, kLongestRetreat{2000};

  // `waited` is the largest share of the trial that a thread spent ready to run but without a core. Returns how long
  // to retreat to sleeping, which may be zero.
  Duration retreat_after(double waited);

 private:
  Duration next_retreat_{0};
};

// Makes a thread's OpenMP team, which is also oneDNN's, give way while other processes want its cores. Only the way
// of waiting changes, and never the number of threads, so results keep their bits. A user's own wait policy stays.
class CoreSharing {
 public:
  static CoreSharing& of_this_thread();

  // Call it before each op of a team of `threads`.
  void adapt(int threads);

 private:
  using Clock = std::chrono::steady_clock;

  CoreSharing();
  double share_waited(int threads);

  bool adapts_;
  bool has_retreated_ = false;
  int cores_;  // OpenMP goes by the count at its start, even if the process is confined to fewer later.
  SpinTrials trials_;
  Clock::time_point measured_, due_;
  std::jthread idle_team_;  // Lives during a retreat.
};

}  // namespace facet::cpu
