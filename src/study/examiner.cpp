#include "study/examiner.h"

#include "data/internal/document_token.h"
#include "facet/core/error.h"
#include "facet/core/files.h"
#include "facet/core/log.h"
#include "facet/train/checkpoint.h"
#include "infer/internal/scoring_runner.h"
#include "infer/internal/text_scores.h"
#include "study/index.h"
#include "study/interruptible.h"

namespace facet {

const Benchmarks* Examiner::benchmarks_of(const Config& config) const {
  return study_.benchmarks && !config.data.task ? &*study_.benchmarks : nullptr;
}

void Examiner::prepare(const Config& config) {
  if (benchmarks_of(config) != nullptr) tasks_of(config);
}

int64_t Examiner::context_of(const Config& config) const {
  const Benchmarks* benchmarks = benchmarks_of(config);
  return benchmarks == nullptr ? config.train.context : benchmarks->context.value_or(config.train.context);
}

int64_t Examiner::longest_context_of(const Config& config) const {
  return study_.longest_context.value_or(std::min(kDefaultContextMultiple * config.train.context, kMaxContext));
}

const std::vector<PreparedTask>& Examiner::tasks_of(const Config& config) try {
  auto& tasks = tasks_[{config.data.tokenizer, context_of(config)}];
  if (tasks) return *tasks;
  if (config.data.tokenizer.empty()) throw InputError("the benchmarks need data.tokenizer");
  const Tokenizer tokenizer = open_tokenizer_of(config);
  tasks = std::make_shared<std::vector<PreparedTask>>(
      prepare_tasks(benchmarks_of(config)->selection, {tokenizer, context_of(config), true}));
  return *tasks;
} catch (const InputError& error) {
  throw InputError(
      "{}\nIn a study, --data, --tasks and --context are eval.data, eval.tasks and eval.context, and "
      "--set eval=null leaves the benchmarks out.",
      error.what());
}

ScoreSettings Examiner::settings_of(const Config& config) {
  ScoreSettings settings{.step = config.train.steps, .context = context_of(config)};
  const Benchmarks* benchmarks = benchmarks_of(config);
  if (benchmarks == nullptr) return settings;
  settings.limit = benchmarks->selection.limit;
  settings.questions = fingerprint_of(tasks_of(config));
  return settings;
}

bool Examiner::is_scored(const Config& config, const std::filesystem::path& run) {
  if (!config.data.task && !study_.benchmarks && !has_validation_text(config)) return true;
  const ScoreSettings wanted = settings_of(config);
  const std::optional<Scores> old = scores_in(run);
  if (!old || old->settings.step != wanted.step) return false;
  if (config.data.task) {
    return old->settings.context == wanted.context && !old->tasks.empty() &&
           old->tasks[0].records == config.task_validation_sequences();
  }
  if (study_.benchmarks && (old->settings.context != wanted.context || old->settings.questions != wanted.questions)) {
    return false;
  }
  return !has_validation_text(config) ||
         (old->text && is_current(*old->text, with_document_token(config), longest_context_of(config)));
}

Scores Examiner::take_scores(const ScoreSettings& settings, const Config& config, Runner& runner, Ranks& ranks) {
  if (config.data.task) return score_synthetic_task(settings, config, runner, ranks);
  Scores scores{settings};
  if (study_.benchmarks) scores = scores_of(settings, evaluate_tasks(runner, ranks, tasks_of(config)));
  if (has_validation_text(config))
    scores.text = score_validation_text(config, longest_context_of(config), runner, ranks);
  return scores;
}

std::string Examiner::score(const Config& config, const std::filesystem::path& run, Ranks& ranks) {
  ScoreSettings settings;
  bool done = false;
  ranks.together([&] {
    settings = settings_of(config);
    done = ranks.place().leads() && is_scored(config, run);
  });
  if (ranks.sum(done ? 1 : 0) > 0) return "";

  Config settled;
  Checkpoint checkpoint;
  if (exists(run / kScoresName))
    log_info("{} is of other settings, so the run is scored again", (run / kScoresName).string());
  ranks.beat("verifying a checkpoint");
  ranks.together([&] {
    checkpoint = open_checkpoint(checkpoint_directory(run, settings.step));
    settled = with_document_token(config);
  });
  const auto runner = load_for_scoring(checkpoint, settled, settings, ranks);
  Scores scores;
  std::string interruption;
  ranks.abort_on_error([&] {
    try {
      InterruptibleRanks scoring(ranks);
      scores = take_scores(settings, settled, *runner, scoring);
    } catch (const Interrupted& signal) {
      interruption = signal.what();
    }
  });
  ranks.together([&] {
    if (!interruption.empty() || !ranks.place().leads()) return;
    // A study without benchmarks keeps those that the run already has.
    if (std::optional<Scores> old = scores_in(run);
        old && scores.tasks.empty() && old->settings.step == settings.step) {
      old->text = scores.text;
      scores = *old;
    }
    write_file_atomically(run / kScoresName, scores_json(scores));
  });
  return interruption;
}

}  // namespace facet
