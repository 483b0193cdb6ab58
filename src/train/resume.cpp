#include "train/internal/resume.h"

#include <algorithm>
#include <nlohmann/json.hpp>
#include <set>

#include "facet/core/error.h"
#include "facet/core/format.h"

namespace facet {
namespace {

using KeyValues = std::map<std::string, std::string>;

void flatten_config(const nlohmann::json& value, const std::string& key, KeyValues& leaves) {
  if (!value.is_object()) {
    leaves[key] = value.dump();
    return;
  }
  for (auto item = value.begin(); item != value.end(); ++item) {
    flatten_config(*item, key.empty() ? item.key() : key + "." + item.key(), leaves);
  }
}

Changes changes_between(KeyValues before, KeyValues after) {
  for (const auto& entry : before) after.try_emplace(entry.first, "absent");
  Changes changes;
  for (const auto& [key, value] : after) {
    const std::string& old = before.try_emplace(key, "absent").first->second;
    if (old != value) changes[key] = {old, value};
  }
  return changes;
}

// What a resume may change. Data is compared by its content, so that it can move, and the length in steps.
bool free_to_change(const std::string& key) {
  static const std::set<std::string> kFree{"name",
                                           "data.train",
                                           "data.val",
                                           "data.tokenizer",
                                           "data.format",
                                           "train.steps",
                                           "train.tokens",
                                           "train.device",
                                           "train.precision",
                                           "train.micro_batch",
                                           "train.recompute",
                                           "train.val_every",
                                           "train.val_tokens",
                                           "train.checkpoint_every",
                                           "train.keep_checkpoints"};
  return kFree.contains(key);
}

bool shapes_decay(const std::string& key) {
  return key == "schedule.decay" || key == "schedule.shape" || key == "schedule.final_ratio";
}

[[noreturn]] void refuse_changes(const Checkpoint& checkpoint, const Changes& changes, const std::string& advice) {
  std::string list;
  for (const auto& [key, change] : changes)
    list += fmt::format("\n  {}: was {}, now {}", key, change.before, change.after);
  throw InputError("cannot go on from {} with these changes:{}\n{}", checkpoint.directory.string(), list, advice);
}

}  // namespace

Changes config_differences(const std::string& first, const std::string& second) {
  KeyValues before;
  KeyValues after;
  flatten_config(nlohmann::json::parse(first), "", before);
  flatten_config(nlohmann::json::parse(second), "", after);
  return changes_between(before, after);
}

std::string config_with_choices(const Config& config, const Execution& execution) {
  return parse_config(config.resolved, config.name,
                      {fmt::format("train.micro_batch={}", execution.micro_batch),
                       fmt::format("train.recompute={}", execution.recompute ? "block" : "none")},
                      mixer_kinds())
      .resolved;
}

Schedule continued_schedule(const Checkpoint& checkpoint, const Continuation& wanted) {
  const int64_t step = checkpoint.info.step;
  const Schedule& old = checkpoint.info.schedule;
  Schedule next = Schedule::from(wanted.config);
  next.warmup_steps = old.warmup_steps;

  Changes changes = config_differences(checkpoint.load_config().resolved, wanted.config.resolved);
  std::erase_if(changes, [](const auto& change) { return free_to_change(change.first); });
  for (const auto& [key, change] : changes_between(checkpoint.info.fingerprints, wanted.fingerprints)) {
    changes[key] = {"content " + change.before, change.after};
  }
  const bool only_the_end = std::ranges::all_of(changes, [](const auto& change) { return shapes_decay(change.first); });
  const bool extends = changes.empty() && next.steps > old.steps;
  if (next.steps != old.steps) changes["train.steps"] = {std::to_string(old.steps), std::to_string(next.steps)};
  if (changes.empty()) return next;

  if (changes.contains("optimizer.kind")) {
    refuse_changes(checkpoint, changes,
                   fmt::format("One optimizer cannot use the other's state. Undo the changes to resume, or start from "
                               "these weights with --set train.init_from={} and a new --out.",
                               shell_quote(checkpoint.weights_file().string())));
  }
  if (!only_the_end) refuse_changes(checkpoint, changes, "Undo them to resume, or give a new --out to start afresh.");
  if (step > old.last_stable_step()) {
    refuse_changes(
        checkpoint, changes,
        fmt::format(
            "Its decay has begun, so give a new --out. A single run can also --branch-from a checkpoint of the stable "
            "phase, which ended at step {}.",
            old.last_stable_step()));
  }
  if (step > next.last_stable_step() || step >= next.steps) {
    refuse_changes(checkpoint, changes,
                   fmt::format("It is at step {}, and the new decay would have started after step {}. Raise "
                               "train.steps, or lower schedule.decay.",
                               step, next.last_stable_step()));
  }
  if (!extends && !wanted.branching) {
    refuse_changes(checkpoint, changes,
                   fmt::format("A run can only grow in its own folder. For another ending, add --branch-from {} and a "
                               "new --out.",
                               shell_quote(checkpoint.directory.string())));
  }
  return next;
}

}  // namespace facet
