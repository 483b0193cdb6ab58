#include "train/resume.h"

#include <algorithm>
#include <utility>

#include "config/internal/differences.h"
#include "convert/internal/import_record.h"
#include "data/internal/document_token.h"
#include "facet/core/error.h"
#include "facet/core/format.h"
#include "model/internal/recompute.h"

namespace facet {
namespace {

bool leaves_earlier_steps_valid(Effect effect) {
  return effect != Effect::kSeed && effect != Effect::kEnding && effect != Effect::kCourse && effect != Effect::kResult;
}

// The newest checkpoint of the same run from which a branch could take the schedule `next`.
std::optional<std::filesystem::path> stable_checkpoint_before(const Checkpoint& checkpoint, const Schedule& next) {
  const int64_t last = std::min({checkpoint.info.schedule.last_stable_step(), next.last_stable_step(), next.steps - 1});
  const std::filesystem::path run = (checkpoint.directory / ".." / "..").lexically_normal();
  for (const std::filesystem::path& path : list_checkpoints(run)) {
    if (path <= checkpoint_directory(run, last)) return path;
  }
  return std::nullopt;
}

[[noreturn]] void refuse_changes(const Checkpoint& checkpoint, const Changes& changes, const std::string& advice) {
  std::string list;
  for (const auto& [key, change] : changes)
    list += fmt::format("\n  {}: was {}, now {}", key, change.before, change.after);
  throw InputError("cannot go on from {} with these changes:{}\n{}", checkpoint.directory.string(), list, advice);
}

}  // namespace

std::string config_with_choices(const Config& config, const Execution& execution) {
  const std::string recompute = recompute_setting(replayed_blocks(execution, config.model), config.model.n_layers);
  return parse_config(config.resolved, config.name,
                      {fmt::format("train.micro_batch={}", execution.micro_batch), "train.recompute=" + recompute},
                      mixer_kinds())
      .resolved;
}

Schedule continued_schedule(const Checkpoint& checkpoint, const Continuation& wanted) {
  const int64_t step = checkpoint.info.step;
  const Schedule& old = checkpoint.info.schedule;
  Schedule next = Schedule::from(wanted.config);
  const bool same_warm_up = std::exchange(next.warmup_steps, old.warmup_steps) == old.warmup_steps;

  Changes changes =
      differences({checkpoint.load_config(), &checkpoint.info.fingerprints}, {wanted.config, &wanted.fingerprints});
  std::erase_if(changes, [](const auto& change) { return leaves_earlier_steps_valid(effect_of(change.first)); });
  if (same_warm_up) changes.erase("schedule.warmup");  // A share may be spelt as a number of steps.
  if (changes.contains("data.tokenizer") && exists(checkpoint.tokenizer_file()) &&
      !is_usable_tokenizer(checkpoint.tokenizer_file(), wanted.config.model)) {
    changes.erase("data.tokenizer");
  }
  if (changes.empty()) return next;

  const auto count = [&](Effect effect) {
    return std::ranges::count_if(changes, [&](const auto& change) { return effect_of(change.first) == effect; });
  };
  const auto refuse = [&](const std::string& advice) { refuse_changes(checkpoint, changes, advice); };
  const std::string afresh = wanted.branching ? "no --branch-from" : "a new --out";
  const std::string from_weights =
      fmt::format("start from these weights with --set train.init_from={}{} and {}.",
                  shell_quote(checkpoint.weights_file().string()),
                  wanted.config.train.init_fresh.empty() ? "" : " --set train.init_fresh=null", afresh);
  if (exists(checkpoint.directory / kImportFileName)) {
    throw InputError("{} is an import, with no training to continue; {}", checkpoint.directory.string(), from_weights);
  }
  if (count(Effect::kSeed) + count(Effect::kResult) > 0) {
    refuse(changes.contains("optimizer.kind")
               ? "One optimizer cannot use the other's state. Undo the changes to go on, or " + from_weights
               : fmt::format("Undo them to go on, or start afresh with {}.", afresh));
  }
  if (next.peak_lr > old.peak_lr) {
    refuse("A branch may lower the rate, but not raise it. Undo the changes to go on, or " + from_weights);
  }
  if (count(Effect::kEnding) > 0 && step > old.last_stable_step()) {
    const std::optional<std::filesystem::path> stable = stable_checkpoint_before(checkpoint, next);
    refuse(
        stable
            ? fmt::format(
                  "Its decay has begun. A single run can start before that, with --branch-from {} and a new --out.",
                  shell_quote(stable->string()))
            : "Its decay has begun, and no checkpoint from before both decays is left. Undo the changes to go on, or " +
                  from_weights);
  }
  if (count(Effect::kEnding) > 0 && (step > next.last_stable_step() || step >= next.steps)) {
    refuse(
        fmt::format("It is at step {}, and the new decay would have started after step {}. Raise "
                    "train.steps, or lower schedule.decay.",
                    step, next.last_stable_step()));
  }
  if (step >= next.steps) refuse("The run has finished. Undo the changes, or " + from_weights);
  const bool extends = changes.size() == 1 && next.steps > old.steps;
  if (!extends && !wanted.branching) {
    refuse(
        fmt::format("A run can only grow in its own folder. For another ending, a lower rate or other data, give "
                    "a single run --branch-from {} and a new --out.",
                    shell_quote(checkpoint.directory.string())));
  }
  return next;
}

}  // namespace facet
