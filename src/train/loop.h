#pragma once

#include <optional>
#include <string>

#include "facet/core/error.h"
#include "facet/core/progress.h"
#include "facet/train/train.h"
#include "train/internal/stopwatch.h"
#include "train/run_data.h"
#include "train/run_folder.h"

namespace facet {

// A loss or gradient is not finite. Every rank throws it at the same step.
class Divergence : public Error {
 public:
  using Error::Error;
};

// A run that is ready for its next step.
struct ReadyRun {
  const Config& config;
  const TrainOptions& options;
  Ranks& ranks;
  Stepper& stepper;
  RunData& data;
  RunFolder* folder;  // Null except on rank 0.
  Schedule schedule;
  ExecutionRecord execution;
  std::string config_text;
  std::optional<Branch> branch;
  int64_t step = 0;
  bool saved = false;  // The folder has a checkpoint of `step`.
  double flops_per_token = 0;
  Stopwatch since_start;
};

// Takes steps, with their validation, metrics and checkpoints, until the run ends or is asked to stop.
class TrainingLoop {
 public:
  explicit TrainingLoop(ReadyRun run);

  TrainResult run();

 private:
  std::optional<StepMetrics> take_step();
  std::string_view reason_to_stop(double seconds_needed) const;
  void require_finite(const char* what, double value, int64_t step);
  std::string advice_after_divergence() const;
  double summed_loss(const RunData::Validation& validation);
  MixedLoss measure_validation();
  std::optional<double> validate_starting_weights();
  void validate(StepMetrics& metrics);
  void save();
  void show(const StepMetrics& metrics);
  void show_activity(std::string_view activity, double done);
  bool due(int64_t every) const;
  std::vector<Gauge> read_gauges() const;

  ReadyRun run_;
  int64_t last_step_;
  SequenceReader read_training_;
  Progress progress_;
  std::string status_;
  Stopwatch since_shown_;
  std::string interruption_;
  double step_seconds_ = 0;
  double validation_seconds_ = 0;
  double save_seconds_ = 0;
};

}  // namespace facet
