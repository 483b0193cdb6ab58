#include "facet/study/study.h"

#include <fmt/ranges.h>

#include "commands.h"
#include "core/internal/file_lock.h"
#include "facet/core/error.h"
#include "facet/core/log.h"
#include "facet/study/report.h"

namespace facet::cli {
namespace {

struct StudyArguments {
  ConfigArguments config;
  JobArguments job;
  bool dry_run = false;
};

void print_study_outcome(const Study& study, const StudyOptions& options, const StudyResult& result) {
  if (!result.interruption.empty()) {
    log_info("stopped by {} with {} of {} runs done; the same command resumes", result.interruption,
             result.finished_runs, study.arms.size() * study.seeds.size());
    return;
  }
  run_in_turn(options.out / ".report.lock", [&] {
    fmt::print("{}",
               write_report(
                   {.inputs = {options.out}, .out = options.out / "report.html", .json = options.out / "report.json"}));
  });
  if (result.diverged.empty()) return;
  throw Error("these runs diverged, and are missing from the report: {}", fmt::join(result.diverged, "; "));
}

void run_study_command(const StudyArguments& arguments, Ranks& ranks) {
  Study study;
  StudyOptions options;
  ranks.together([&] {
    if (arguments.config.name.empty()) throw InputError("--config is missing; try --config studies/small_ladder.json");
    study = load_study(arguments.config.name, arguments.config.overrides, mixer_kinds(),
                       [&](const std::string& name) { return arguments.job.folder_for(name); });
    if (arguments.dry_run) return;
    options = {arguments.job.folder_for(study.name), arguments.job.seconds_allowed()};
    check_report_files(options.out / "report.html");
  });
  if (arguments.dry_run) {
    if (ranks.place().leads()) fmt::print("{}", describe_study(study));
    return;
  }
  log_info("{}", describe_study(study));
  const StudyResult result = run_study(study, options, ranks);
  ranks.together([&] {
    if (ranks.place().leads()) print_study_outcome(study, options, result);
  });
}

}  // namespace

void add_study_command(Command trainer) {
  const auto a = std::make_shared<StudyArguments>();
  const Command command =
      trainer.subcommand("study", "Plan, tune, train and evaluate several layouts, sizes and seeds");
  a->config.add_to(command);
  a->job.add_to(command);
  command.flag("--dry-run", a->dry_run, "Print each arm's width and budget, and the study's cost; needs no data");
  command.action([a] { a->job.run([&](Ranks& ranks) { run_study_command(*a, ranks); }); });
}

}  // namespace facet::cli
