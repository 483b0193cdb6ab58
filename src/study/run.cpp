// Trains and scores the runs of a study. All its progress is in the run folders, so it can be killed at any moment.

#include <fmt/ranges.h>

#include <map>
#include <set>
#include <sstream>

#include "core/internal/file_lock.h"
#include "facet/core/error.h"
#include "facet/core/files.h"
#include "facet/core/log.h"
#include "facet/infer/scores.h"
#include "facet/study/study.h"
#include "facet/train/checkpoint.h"
#include "facet/train/train.h"
#include "study/index.h"
#include "study/interruptible.h"
#include "train/internal/stopwatch.h"

namespace facet {
namespace {

Config with_seed(const Arm& arm, int64_t seed) {
  return parse_config(arm.config.resolved, arm.config.name, {fmt::format("train.seed={}", seed)}, mixer_kinds());
}

// Scores finished runs, on their synthetic task or on the study's benchmarks.
class Examiner {
 public:
  Examiner(const Study& study, Ranks& ranks) : study_(study), ranks_(ranks) {}

  // Reads and tokenises the benchmarks for an arm, unless an earlier arm's will do.
  void prepare(const Config& config) try {
    if (config.data.task || !study_.benchmarks || tasks_.contains(key_of(config))) return;
    if (config.data.tokenizer.empty()) throw InputError("the benchmarks need data.tokenizer");
    const Tokenizer tokenizer(config.data.tokenizer);
    tasks_[key_of(config)] = prepare_tasks(study_.benchmarks->selection, {tokenizer, context_of(config), true});
  } catch (const InputError& error) {
    throw InputError(
        "{}\nIn a study, --data, --tasks and --context are eval.data, eval.tasks and eval.context, and "
        "--set eval=null leaves the benchmarks out.",
        error.what());
  }

  // Returns the signal that made it give up, if one did.
  std::string score(const Config& config, const std::filesystem::path& run) {
    if (!config.data.task && !study_.benchmarks) return "";
    ScoreSettings settings = settings_of(config);
    bool done = false;
    ranks_.together([&] { done = ranks_.place().leads() && is_scored(config, settings, run); });
    if (ranks_.sum(done ? 1 : 0) > 0) return "";

    std::optional<Runner> runner;
    if (exists(run / kScoresName))
      log_info("{} is of other settings, so the run is scored again", (run / kScoresName).string());
    ranks_.beat("loading a model");
    ranks_.together([&] {
      const Checkpoint checkpoint = open_checkpoint(checkpoint_directory(run, settings.step));
      const SafetensorsReader weights(checkpoint.weights_file());
      runner.emplace(config, &weights, ranks_.place().local_rank);
      settings.checkpoint = checkpoint.directory.string();
      settings.precision = name_of(runner->dtype());
    });
    Scores scores;
    std::string interruption;
    ranks_.abort_on_error([&] {
      try {
        InterruptibleRanks ranks(ranks_);
        scores = config.data.task ? score_synthetic_task(settings, config, *runner, ranks)
                                  : scores_of(settings, evaluate_tasks(*runner, ranks, tasks_.at(key_of(config))));
      } catch (const Interrupted& signal) {
        interruption = signal.what();
      }
    });
    ranks_.together([&] {
      if (interruption.empty() && ranks_.place().leads()) write_file_atomically(run / kScoresName, scores_json(scores));
    });
    return interruption;
  }

 private:
  using Key = std::pair<std::string, int64_t>;

  int64_t context_of(const Config& config) const {
    return study_.benchmarks && !config.data.task ? study_.benchmarks->context.value_or(config.train.context)
                                                  : config.train.context;
  }

  Key key_of(const Config& config) const { return {config.data.tokenizer, context_of(config)}; }

  ScoreSettings settings_of(const Config& config) const {
    ScoreSettings settings{.step = config.train.steps, .context = context_of(config)};
    if (config.data.task) return settings;
    settings.limit = study_.benchmarks->selection.limit;
    settings.questions = fingerprint_of(tasks_.at(key_of(config)));
    return settings;
  }

  static bool is_scored(const Config& config, const ScoreSettings& wanted, const std::filesystem::path& run) {
    const std::optional<Scores> old = scores_in(run);
    return old && old->settings.step == wanted.step && old->settings.context == wanted.context &&
           old->settings.questions == wanted.questions &&
           (!config.data.task || (!old->tasks.empty() && old->tasks[0].records == config.task_validation_sequences()));
  }

  const Study& study_;
  Ranks& ranks_;
  std::map<Key, std::vector<PreparedTask>> tasks_;
};

// A fault in the last arm should not wait for the others to train.
void check_arms(const Study& study, const std::filesystem::path& out, Examiner& examiner, Ranks& ranks) {
  for (const Arm& arm : study.arms) {
    try {
      // The report takes in every seed that the folder has, so those that this study does not list must agree too.
      std::set<int64_t> seeds{study.seeds.front()};
      std::istringstream started(ranks.from_leader(fmt::format("{}", fmt::join(seeds_in(out / arm.folder), " "))));
      for (int64_t seed = 0; started >> seed;) seeds.insert(seed);
      std::vector<PlannedRun> runs;
      runs.reserve(seeds.size());
      for (const int64_t seed : seeds) runs.push_back({with_seed(arm, seed), out / run_folder_of(arm, seed)});
      check_runs(runs, ranks);
      ranks.together([&] { examiner.prepare(arm.config); });
    } catch (const InputError& error) {
      throw InputError("{}, arm {}: {}", study.source, arm.config.name, error.what());
    }
  }
}

}  // namespace

StudyResult run_study(const Study& study, const StudyOptions& options, Ranks& ranks) {
  const Stopwatch watch;
  const StopSignals signals;
  Examiner examiner(study, ranks);
  check_arms(study, options.out, examiner, ranks);
  ranks.together([&] {
    if (!ranks.place().leads()) return;
    // The tasks of one launch may each run a part of a study, and all get here at the same moment.
    create_folder(options.out);
    run_in_turn(options.out / ".index.lock", [&] { write_study_index(study, options.out); });
  });

  const auto time_left = [&] {
    return options.time_limit ? std::optional(*options.time_limit - watch.seconds()) : std::nullopt;
  };
  StudyResult result;
  for (const int64_t seed : study.seeds) {
    for (const Arm& arm : study.arms) {
      result.interruption = InterruptibleRanks::stop_signal(ranks);
      if (!result.interruption.empty()) return result;
      const std::string name = fmt::format("{} with seed {}", arm.config.name, seed);
      log_info("run {} of {}: {}", result.finished_runs + std::ssize(result.diverged) + 1,
               study.arms.size() * study.seeds.size(), name);
      const Config config = with_seed(arm, seed);
      const std::filesystem::path run = options.out / run_folder_of(arm, seed);
      const TrainResult trained = train(config, {.out = run, .time_limit = time_left(), .may_diverge = true}, ranks);
      result.interruption = trained.interruption;
      if (!result.interruption.empty()) return result;
      if (!trained.divergence.empty()) {
        log_warning("{}: {}", name, trained.divergence);
        result.diverged.push_back(name);
        continue;
      }
      result.interruption = examiner.score(config, run);
      if (!result.interruption.empty()) return result;
      ++result.finished_runs;
    }
  }
  return result;
}

}  // namespace facet
