#pragma once

#include <cstdint>
#include <filesystem>
#include <fstream>
#include <string>
#include <vector>

#include "facet/model/mixer.h"
#include "facet/train/train.h"

namespace facet {

// A new event file in a run's tensorboard/ folder. It opens with a marker that makes TensorBoard drop what earlier
// files hold from `first_step` on. metrics.jsonl is the record, so a failure here only warns.
class EventLog {
 public:
  EventLog(const std::filesystem::path& folder, int64_t first_step);

  void append(const StepMetrics& metrics, const std::vector<Gauge>& gauges);

 private:
  void write(const std::string& event);

  std::filesystem::path path_;
  std::ofstream file_;
  bool warned_ = false;
};

}  // namespace facet
