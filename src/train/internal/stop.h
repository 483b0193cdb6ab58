#pragma once

#include <array>
#include <csignal>
#include <string_view>

namespace facet {

// While this lives, SIGTERM, SIGINT and SIGUSR1 only ask for a stop, though a second SIGINT a second or more later
// ends the process. SIGXFSZ is ignored, so that a file-size limit is reported like a full disk.
// One may be made while another lives, and a signal that came before it then still counts.
class StopSignals {
 public:
  StopSignals();
  StopSignals(const StopSignals&) = delete;
  StopSignals& operator=(const StopSignals&) = delete;
  ~StopSignals();

  // The name of the signal that has arrived, or nothing.
  static std::string_view received();

  // Acts as SIGUSR1 would. Any thread may call it.
  static void request();

 private:
  static constexpr std::array kSignals{SIGTERM, SIGINT, SIGUSR1, SIGXFSZ};
  std::array<struct sigaction, kSignals.size()> previous_{};
};

}  // namespace facet
