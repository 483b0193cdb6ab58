#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "cli.h"
#include "facet/config/config.h"
#include "facet/dist/ranks.h"

namespace facet::cli {

// --config and --set.
struct ConfigArguments {
  std::string name;
  std::vector<std::string> overrides;

  void add_to(Command command);
  Config load() const;
};

// The options of a job that trains, on every rank, into a folder.
struct JobArguments {
  std::string out;
  std::string time_limit;
  std::string stall_timeout;

  void add_to(Command command);
  std::filesystem::path folder_for(const std::string& name) const;  // --out, or else runs/NAME.
  std::optional<double> seconds_allowed() const;
  void run(const std::function<void(Ranks&)>& job) const;
};

// Each adds one command to `trainer`.
void add_prepare_command(Command trainer);
void add_inspect_command(Command trainer);
void add_train_command(Command trainer);  // The action of `trainer` itself.
void add_study_command(Command trainer);
void add_report_command(Command trainer);
void add_bench_command(Command trainer);
void add_eval_command(Command trainer);
void add_import_command(Command trainer);
void add_export_command(Command trainer);
void add_generate_command(Command trainer);
void add_probe_command(Command trainer);
void add_gradcheck_command(Command trainer);
void add_selftest_command(Command trainer);

}  // namespace facet::cli
