#include "facet/train/train.h"

#include <algorithm>

#include "config/internal/differences.h"
#include "data/internal/document_token.h"
#include "facet/core/error.h"
#include "facet/core/format.h"
#include "facet/core/log.h"
#include "facet/plan/flops.h"
#include "train/branch.h"
#include "train/engine.h"
#include "train/gpu_check.h"
#include "train/internal/stop.h"
#include "train/loop.h"
#include "train/resume.h"
#include "train/state.h"
#include "train/summary.h"
#include "train/task_claim.h"

namespace facet {
namespace {

void require_same_config(const Config& config, const TrainOptions& options, Ranks& ranks) {
  const std::string flags = fmt::format("--out {} --branch-from {} --stop-after {}", shell_quote(options.out.string()),
                                        shell_quote(options.branch_from.string()), options.stop_after.value_or(-1));
  const std::string leaders_flags = ranks.from_leader(flags);
  const std::string leaders_config = ranks.from_leader(config.resolved);
  ranks.together([&] {
    std::string list;
    for (const auto& [key, change] : spelled_differences(leaders_config, config.resolved)) {
      list += fmt::format("\n  {}: rank 0 has {}, and this rank {}", key, change.before, change.after);
    }
    if (flags != leaders_flags) list += "\n  --out, --branch-from or --stop-after";
    if (!list.empty()) throw InputError("its config differs from rank 0's; give every rank the same one:{}", list);
  });
}

void require_same_data(const RunData& data, Ranks& ranks) {
  for (const auto& entry : data.fingerprints()) {
    const std::string leaders = ranks.from_leader(entry.second);
    ranks.together([&] {
      if (entry.second == leaders) return;
      throw InputError("its {} differs in content from rank 0's; give every node the same files", entry.first);
    });
  }
}

// Rank 0 locks the folder and verifies the checkpoint to go on from. The others then read the same one.
std::optional<Checkpoint> find_start(const TrainOptions& options, Ranks& ranks, std::optional<RunFolder>& folder) {
  std::optional<Checkpoint> start;
  ranks.beat("verifying a checkpoint");
  ranks.together([&] {
    if (!ranks.place().leads()) return;
    if (!options.branch_from.empty() && belongs_to_run(options.branch_from, options.out)) {
      throw InputError("--branch-from names the run in {} itself; give the branch a new --out", options.out.string());
    }
    folder.emplace(options.out);
    const bool fresh = list_checkpoints(options.out).empty();
    if (!fresh && !options.branch_from.empty()) {
      log_warning(
          "{} has checkpoints of its own, so it goes on from those and --branch-from is not used; for another "
          "branch give a new --out",
          options.out.string());
    }
    const std::filesystem::path& source = fresh ? options.branch_from : options.out;
    if (source.empty()) return;
    start = open_checkpoint(source, Verify::kToResume);
    if (fresh && options.stop_after && *options.stop_after <= start->info.step) {
      throw InputError("--stop-after is {}, but the branch starts after step {}; raise it", *options.stop_after,
                       start->info.step);
    }
  });
  const std::string directory = ranks.from_leader(start ? start->directory.string() : "");
  ranks.together([&] {
    if (start || directory.empty()) return;
    if (!std::filesystem::exists(directory)) {
      throw InputError("it cannot see {}; put the run folder on a file system that all nodes share", directory);
    }
    start = open_checkpoint(directory, Verify::kNothing);
  });
  return start;
}

void announce_epochs(const std::vector<RunData::Use>& uses, int64_t context) {
  const auto tokens = [&](int64_t sequences) { return human_count(static_cast<double>(sequences * context)); };
  const auto epochs = [](const RunData::Use& use) {
    return static_cast<double>(use.taken) / static_cast<double>(use.per_epoch);
  };
  for (const RunData::Use& use : uses) {
    if (use.source.name.empty()) continue;
    log_info("the run takes {1} tokens of {0}, which has {2}: {3:.2f} epochs", use.source.name, tokens(use.taken),
             tokens(use.per_epoch), epochs(use));
  }
  for (const RunData::Use& use : uses) {
    if (use.taken == 0) log_warning("{} is too small for a run of this length to draw on it", use.source.key("weight"));
    if (use.taken <= use.per_epoch) continue;
    log_warning("the run needs {} tokens and {} has {}, so it repeats the data: {:.2f} epochs", tokens(use.taken),
                use.source.key("train"), tokens(use.per_epoch), epochs(use));
  }
}

void announce(const RunSummary& summary, const RunData& data, const std::optional<Checkpoint>& start) {
  std::string table = summarize(summary);
  table.erase(table.find_last_not_of('\n') + 1);
  log_info("{}", table);

  const TrainConfig& train = summary.config.train;
  const int64_t sequences = train.batch_tokens / train.context;
  announce_epochs(data.use_in(summary.schedule.steps), train.context);
  if (summary.schedule.warmup_steps + summary.schedule.decay_steps > summary.schedule.steps) {
    log_warning("{} steps of warm-up and {} of decay do not fit in {}, so the warm-up takes the decay's first steps",
                summary.schedule.warmup_steps, summary.schedule.decay_steps, summary.schedule.steps);
  }
  if (std::ssize(summary.config.model.layout) > summary.config.model.n_layers) {
    log_warning("model.layout is longer than model.n_layers, so its end is not used");
  }
  if (sequences % summary.ranks != 0) {
    log_warning("a batch of {} sequences does not divide between {} ranks, so some will wait for the others", sequences,
                summary.ranks);
  }
  if (train.init_from.empty() && !train.init_fresh.empty()) {
    log_warning("train.init_fresh is set but train.init_from is not, so every tensor starts afresh");
  }
  if (!start) return;
  log_info("resuming after step {} from {}", start->info.step, start->directory.string());
  if (const int64_t kept = start->load_config().train.keep_checkpoints; train.keep_checkpoints < kept) {
    log_warning("train.keep_checkpoints was {} and is now {}, so the next save removes this run's older ones", kept,
                train.keep_checkpoints);
  }
  if (start->info.schedule.steps != summary.schedule.steps) {
    log_info("the run now has {} steps instead of {}, and keeps its warm-up of {}", summary.schedule.steps,
             start->info.schedule.steps, summary.schedule.warmup_steps);
  }
}

// Without any data, RunData has the better message.
Config settle_document_token(Config config, Ranks& ranks) {
  ranks.together([&] {
    const auto present = [](const DataSource& source) { return any_shard_matches(source.train); };
    if (config.model.mask_documents && std::ranges::any_of(config.data.sources(), present))
      config = with_document_token(config);
  });
  return config;
}

// Rank 0 chooses a run's checkpoint and verifies it. The others then read the same one.
std::optional<StartingWeights> find_starting_weights(const Config& config, const Parameters& parameters, Ranks& ranks) {
  std::optional<StartingWeights> weights;
  if (config.train.init_from.empty()) return weights;
  ranks.beat("verifying train.init_from");
  ranks.together([&] {
    if (ranks.place().leads()) weights.emplace(config.train.init_from, Verify::kModel, config, parameters);
  });
  const std::string path = ranks.from_leader(weights ? weights->path().string() : "");
  ranks.together([&] {
    if (!weights) weights.emplace(path, Verify::kNothing, config, parameters);
  });
  return weights;
}

// It takes the weights, so that their files are closed before the first step.
void fill_state(Stepper& stepper, uint64_t seed, const std::optional<Checkpoint>& start,
                std::optional<StartingWeights> weights, Ranks& ranks) {
  ranks.beat("setting up the weights");
  ranks.together([&] {
    if (start) {
      restore_state(stepper, *start, ranks);
    } else {
      initialize_state(stepper, seed, weights ? &*weights : nullptr);
    }
  });
}

}  // namespace

void check_runs(const std::vector<PlannedRun>& runs, Ranks& ranks) {
  if (runs.empty()) return;
  std::vector<PlannedRun> settled = runs;
  for (PlannedRun& run : settled) run.config = settle_document_token(run.config, ranks);
  const Engine engine(runs.front().config, ranks);
  ranks.beat("checking the data");
  ranks.together([&] {
    const RunData data(runs.front().config);
    for (const PlannedRun& run : settled) {
      if (!ranks.place().leads()) continue;
      if (run.out.empty() || list_checkpoints(run.out).empty()) {
        StartingWeights::if_present(run.config, engine.model().parameters());
      } else {
        continued_schedule(open_checkpoint(run.out, Verify::kNothing), {run.config, data.fingerprints()});
      }
    }
  });
}

TrainResult train(const Config& given, const TrainOptions& options, Ranks& ranks) {
  const Stopwatch since_start;
  const StopSignals signals;
  const TaskClaim claim(options.out, ranks.place());
  require_same_config(given, options, ranks);
  const Config config = settle_document_token(given, ranks);
  Engine engine(config, ranks);
  std::optional<RunData> data;
  ranks.beat("checking the data");
  ranks.together([&] { data.emplace(config); });
  require_same_data(*data, ranks);

  std::optional<RunFolder> folder;
  const std::optional<Checkpoint> start = find_start(options, ranks, folder);
  const int64_t step = start ? start->info.step : 0;
  const bool resumes = start && belongs_to_run(start->directory, options.out);
  Schedule schedule = Schedule::from(config);
  std::optional<Branch> branch;
  if (start) {
    ranks.together([&] {
      schedule = continued_schedule(*start, {config, data->fingerprints(), !resumes});
      branch = resumes ? read_branch(*start) : branch_from(*start, config, data->fingerprints());
    });
    if (branch) data->start_from(branch->data);
    engine.keep(start->info.execution);
  }
  if (step >= std::min(schedule.steps, options.stop_after.value_or(schedule.steps))) {
    log_info("{} is already at step {} of {}; there is nothing to do", options.out.string(), step, schedule.steps);
    // This completes a pruning that was cut short. A lower number given now deletes nothing.
    if (folder && step == schedule.steps) folder->prune(start->load_config().train.keep_checkpoints);
    return {.step = step, .finished = step == schedule.steps, .checkpoint = start ? start->directory : ""};
  }

  std::optional<StartingWeights> weights =
      start ? std::nullopt : find_starting_weights(config, engine.model().parameters(), ranks);
  ranks.beat("checking the GPU's kernels");
  ranks.together([&] { check_gpu_once(engine.device(), engine.model(), engine.plan().execution.dtype); });
  ranks.abort_on_error([&] { engine.connect(); });

  const Execution& execution = engine.plan().execution;
  const int size = ranks.place().size;
  if (folder) {
    const int64_t validation_tokens = data->validation_sequences() * config.train.context;
    announce({config, engine.model(), engine.device(), engine.plan(), schedule, size, step, validation_tokens}, *data,
             start);
    if (weights) {
      log_info("{}", weights->describe());
      weights->warn_of_other_tokenizer();
    }
  }

  TrainResult result;
  ranks.abort_on_error([&] {
    Stepper& stepper = engine.start();
    fill_state(stepper, config.train.seed, start, std::move(weights), ranks);
    const std::string config_text = config_with_choices(config, execution);
    if (folder) {
      folder->begin(start, config_text);
      write_branch(branch, options.out);
    }
    try {
      result = TrainingLoop(
                   {.config = config,
                    .options = options,
                    .ranks = ranks,
                    .stepper = stepper,
                    .data = *data,
                    .folder = folder ? &*folder : nullptr,
                    .schedule = schedule,
                    .execution = {engine.device().info().kind, size, execution},
                    .config_text = config_text,
                    .branch = branch,
                    .step = step,
                    .saved = resumes,
                    .flops_per_token = flops_per_token(engine.model(), config.train.context, FlopConvention::kExecuted),
                    .since_start = since_start})
                   .run();
    } catch (const Divergence& error) {
      result.divergence = error.what();
    }
  });
  claim.check();
  ranks.together([&] {
    if (!result.divergence.empty() && !options.may_diverge) throw Error("{}", result.divergence);
  });
  return result;
}

}  // namespace facet
