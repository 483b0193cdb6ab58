#pragma once

#include <cstdint>
#include <filesystem>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "facet/config/config.h"
#include "facet/dist/ranks.h"

namespace facet {

struct TrainOptions {
  std::filesystem::path out;          // The run folder.
  std::filesystem::path branch_from;  // Optional: another run's checkpoint, used while `out` has none.
  std::optional<int64_t> stop_after;  // A step.
  std::optional<double> time_limit;   // In seconds from the call.
  bool may_diverge = false;           // A non-finite loss or gradient is then a result, and not an Error.
};

// One line of metrics.jsonl.
struct StepMetrics {
  int64_t step = 0;
  int64_t tokens = 0;
  double loss = 0;
  double lr = 0;
  double grad_norm = 0;
  double tokens_per_second = 0;
  std::optional<double> val_loss;
  std::optional<double> val_bits_per_byte;           // With val_loss, in a run on text that has its tokenizer.
  std::map<std::string, double> val_loss_by_source;  // With val_loss, in a run on a data.mix.
  std::optional<double> initial_val_loss = {};       // In step 1 of a run with train.init_from: before that step.
};

struct TrainResult {
  int64_t step = 0;                  // The run's last step, whenever it was taken.
  bool finished = false;             // That is the last step of the schedule.
  std::string interruption;          // The signal or limit that asked it to stop, even in its last step.
  std::string divergence;            // What was not finite, if anything was. The other members are then unset.
  std::optional<StepMetrics> last;   // Absent if this call took no step.
  std::filesystem::path checkpoint;  // Of `step`, unless that is 0.
};

// Trains, or resumes what is in the run folder. Every rank calls it, and it may be called again for another run.
// Throws InputError before the first step, and Error after it.
TrainResult train(const Config& given, const TrainOptions& options, Ranks& ranks);

struct PlannedRun {
  Config config;
  std::filesystem::path out;  // May be empty.
};

// For runs that differ in their seed alone. Throws InputError, and changes nothing, if the model does not fit, its
// data is unsound, or what is in a run's folder cannot go on with its config. Every rank calls it.
void check_runs(const std::vector<PlannedRun>& runs, Ranks& ranks);

struct DryRunOptions {
  Place place;
  int64_t gpu_bytes = 0;  // Plans for GPUs of this size, without touching one. 0 plans for the config's device.
};

// Prints the layout, parameters, FLOPs, steps and memory to standard output, then throws InputError if they do not
// fit. It needs no data.
void dry_run(const Config& config, const DryRunOptions& options);

}  // namespace facet
