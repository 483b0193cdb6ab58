#include "infer/internal/scoring_runner.h"

namespace facet {

std::unique_ptr<Runner> load_for_scoring(const Checkpoint& checkpoint, const Config& config, ScoreSettings& settings,
                                         Ranks& ranks) {
  const int gpu = gpu_index_of(ranks);
  std::unique_ptr<Runner> runner;
  ranks.beat("loading a model");
  ranks.together([&] {
    const SafetensorsReader weights(checkpoint.weights_file());
    runner = std::make_unique<Runner>(config, &weights, gpu);
  });
  settings.checkpoint = checkpoint.directory.string();
  settings.precision = name_of(runner->dtype());
  return runner;
}

}  // namespace facet
