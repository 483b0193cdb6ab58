#pragma once

#include <filesystem>
#include <functional>
#include <optional>
#include <string>

#include "core/internal/file_lock.h"
#include "facet/train/checkpoint.h"
#include "train/metrics.h"
#include "train/tensorboard.h"

namespace facet {

// A run's folder, locked against other writers for as long as this lives. Only rank 0 has one.
// Being killed at any moment leaves every folder that is named like a checkpoint whole.
class RunFolder {
 public:
  // Creates it if need be. Throws InputError if it is in use, or holds something else that would be overwritten.
  explicit RunFolder(std::filesystem::path path);
  RunFolder(const RunFolder&) = delete;
  RunFolder& operator=(const RunFolder&) = delete;

  // Rewinds the folder to the checkpoint that training goes on from, which may be another run's, or to nothing.
  void begin(const std::optional<Checkpoint>& start, const std::string& config_text);

  void record(const StepMetrics& metrics, const std::vector<Gauge>& gauges);

  // `fill` writes the files into a hidden folder, which then takes its name in one step. Returns that name.
  std::filesystem::path add_checkpoint(const CheckpointInfo& info, const std::function<void(const Checkpoint&)>& fill);

  // Removes all but the newest `keep` checkpoints, and whatever a killed run left half removed.
  void prune(int64_t keep);

 private:
  void lock();
  void set_aside(const std::filesystem::path& checkpoint) const;
  void keep_old_metrics() const;
  void inherit_metrics(const Checkpoint& start) const;

  std::filesystem::path path_;
  std::filesystem::path checkpoints_;
  std::filesystem::path writing_;
  std::filesystem::path removing_;
  FileLock lock_{FileLock::Afterwards::kKeepFile};  // The file also marks a run folder.
  std::optional<MetricsLog> metrics_;
  std::optional<EventLog> events_;
};

// Whether `path` is the run folder `run`, or one of its checkpoints.
bool belongs_to_run(const std::filesystem::path& path, const std::filesystem::path& run);

}  // namespace facet
