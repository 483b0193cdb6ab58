#pragma once

#include <memory>

#include "facet/infer/scores.h"
#include "facet/train/checkpoint.h"

namespace facet {

// Puts a checkpoint's weights on this rank's device, the one that training would take, and notes the checkpoint and the
// precision in `settings`. Every rank calls it.
std::unique_ptr<Runner> load_for_scoring(const Checkpoint& checkpoint, const Config& config, ScoreSettings& settings,
                                         Ranks& ranks);

}  // namespace facet
