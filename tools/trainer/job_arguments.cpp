#include "commands.h"
#include "facet/core/error.h"
#include "facet/train/units.h"
#include "train/internal/stop.h"

namespace facet::cli {

void JobArguments::add_to(Command command) {
  stall_timeout = fmt::format("{}s", kDefaultStallSeconds);
  command.option("--out", out, "The folder, runs/NAME by default. The same command again resumes").placeholder("DIR");
  command.option("--time-limit", time_limit, "Checkpoint and exit within this time, such as 3h45m").placeholder("TIME");
  command.option("--stall-timeout", stall_timeout, "Under mpirun, end the job when a rank stalls this long")
      .placeholder("TIME");
}

std::filesystem::path JobArguments::folder_for(const std::string& name) const {
  if (!out.empty()) return out;
  if (name.empty() || name == "." || name == ".." || name.find('/') != std::string::npos) {
    throw InputError("the config's name, \"{}\", cannot name a folder under runs/; give --out DIR", name);
  }
  return std::filesystem::path("runs") / name;
}

std::optional<double> JobArguments::seconds_allowed() const {
  return time_limit.empty() ? std::nullopt : std::optional(parse_duration(time_limit, "--time-limit"));
}

void JobArguments::run(const std::function<void(Ranks&)>& job) const {
  const StopSignals signals;  // A scheduler's notice may also come while MPI starts, or while a report is written.
  run_on_ranks(parse_duration(stall_timeout, "--stall-timeout"), job);
}

}  // namespace facet::cli
