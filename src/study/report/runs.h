#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "config/internal/differences.h"
#include "facet/infer/scores.h"
#include "facet/plan/budget.h"
#include "facet/study/report.h"
#include "study/report/statistics.h"

namespace facet {

struct LossPoint {
  double tokens = 0;
  double seconds = 0;  // In training steps alone.
  double loss = 0;
};

// What a run folder holds.
struct RunRecord {
  std::filesystem::path folder;
  Config config;
  int64_t step = 0;
  double seconds = 0;
  std::vector<LossPoint> training;  // Means over stretches of steps, which depend on the config alone.
  std::vector<LossPoint> validation;
  std::optional<double> final_loss;  // The validation loss of the schedule's last step.
  std::optional<Scores> scores;      // Of that step.
  std::optional<Fingerprints> data;  // From its newest checkpoint, if it still has one.

  bool finished() const { return step == config.train.steps; }
  ComparedRun compared() const { return {config, data ? &*data : nullptr}; }
};

// Throws InputError.
RunRecord read_run(const std::filesystem::path& folder);

using Measure = std::function<std::optional<double>(const RunRecord&)>;

// Runs that differ in their seed alone.
struct Layout {
  std::string name;
  Budget budget;
  std::vector<RunRecord> runs;

  const Config& config() const { return runs.front().config; }
  BySeed collect(const Measure& measure) const;  // From the finished runs.
};

struct Comparison {
  std::string title;
  FlopConvention convention = FlopConvention::kAppendix;
  std::vector<Layout> layouts;  // At least one.
  size_t reference = 0;
  std::vector<std::string> cautions;
};

// Finds the runs and groups them. Throws InputError.
Comparison gather_runs(const ReportOptions& options);

}  // namespace facet
