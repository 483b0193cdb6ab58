#include "study/report/runs.h"

#include <fmt/ranges.h>

#include <algorithm>
#include <set>

#include "facet/core/error.h"
#include "study/index.h"
#include "train/resume.h"

namespace facet {
namespace {

namespace fs = std::filesystem;

constexpr int kMaxSearchDepth = 3;

struct FoundRuns {
  std::vector<fs::path> folders;
  std::set<fs::path> seen;
  std::vector<StudyIndex> studies;
  int64_t not_started = 0;
};

bool is_run_folder(const fs::path& folder) {
  std::error_code ignored;
  return exists(folder / "config.json", ignored) && exists(folder / "metrics.jsonl", ignored);
}

// Returns whether there is a run at or below `path`.
bool find_runs(const fs::path& path, int depth, FoundRuns& found) {
  if (is_run_folder(path)) {
    if (found.seen.insert(canonical(path)).second) found.folders.push_back(path);
    return true;
  }
  bool any = false;
  if (is_study_folder(path)) {
    for (const std::string& run : found.studies.emplace_back(read_study_index(path)).runs) {
      if (is_run_folder(path / run)) {
        any = find_runs(path / run, 0, found);
      } else {
        ++found.not_started;
      }
    }
    return any;
  }
  std::error_code ignored;
  if (depth == 0) return false;
  for (const fs::path& child : std::set<fs::path>(fs::directory_iterator(path, ignored), {})) {
    any = find_runs(child, depth - 1, found) || any;
  }
  return any;
}

// The keys at which two runs differ, apart from the seed and the keys that only say how a run was executed.
std::set<std::string> substantial_differences(const Config& a, const Config& b) {
  static const std::set<std::string> kIncidental{
      "train.seed",   "train.device",           "train.micro_batch",      "train.recompute", "train.val_every",
      "train.tokens", "train.checkpoint_every", "train.keep_checkpoints", "train.steps"};
  std::set<std::string> keys;
  for (const auto& [key, change] : config_differences(a.resolved, b.resolved)) {
    if (!kIncidental.contains(key)) keys.insert(key);
  }
  if (a.train.steps != b.train.steps) keys.insert("train.steps");
  return keys;
}

void add_to_layout(RunRecord run, Comparison& comparison) {
  for (Layout& layout : comparison.layouts) {
    const auto same_seed = [&](const RunRecord& other) { return other.config.train.seed == run.config.train.seed; };
    if (substantial_differences(layout.config(), run.config).empty() && std::ranges::none_of(layout.runs, same_seed)) {
      layout.runs.push_back(std::move(run));
      return;
    }
  }
  comparison.layouts.push_back({run.config.name, own_budget(run.config, comparison.convention), {std::move(run)}});
}

// Layouts that share a name are told apart by their first run's folder.
void name_layouts(std::vector<Layout>& layouts) {
  std::multiset<std::string> names;
  for (const Layout& layout : layouts) names.insert(layout.name);
  for (Layout& layout : layouts) {
    if (names.count(layout.name) > 1) layout.name += fmt::format(" ({})", layout.runs.front().folder.string());
  }
}

size_t find_reference(const std::vector<Layout>& layouts, const std::string& name, bool required) {
  std::vector<std::string> names;
  for (const Layout& layout : layouts) {
    if (layout.name == name || layout.config().name == name) return names.size();
    names.push_back(layout.name);
  }
  if (required) throw InputError("--reference is {}; choose one of {}", name, fmt::join(names, ", "));
  return 0;
}

void add_cautions(Comparison& comparison) {
  const Layout& reference = comparison.layouts[comparison.reference];
  std::set<std::string> keys;
  std::vector<std::string> unfinished;
  std::map<std::string, std::set<int64_t>> records;
  for (const Layout& layout : comparison.layouts) {
    for (const std::string& key : substantial_differences(reference.config(), layout.config())) {
      if (key.starts_with("data.") || key == "train.context" || key == "train.val_tokens" ||
          key == "model.vocab_size") {
        keys.insert(key);
      }
    }
    for (const RunRecord& run : layout.runs) {
      if (!run.finished()) {
        unfinished.push_back(fmt::format("{} with seed {} (step {} of {})", layout.name, run.config.train.seed,
                                         run.step, run.config.train.steps));
      }
      if (!run.scores) continue;
      for (const TaskScores& task : run.scores->tasks) records[task.name].insert(task.records);
    }
  }
  std::vector<std::string>& cautions = comparison.cautions;
  if (!keys.empty()) {
    cautions.push_back(
        fmt::format("The layouts differ in {}, so their losses may not be comparable.", fmt::join(keys, ", ")));
  }
  if (std::ranges::any_of(records, [](const auto& task) { return task.second.size() > 1; })) {
    cautions.emplace_back("The runs were scored on different numbers of records.");
  }
  if (!unfinished.empty()) {
    cautions.push_back(fmt::format("Unfinished, and so left out of the results: {}.", fmt::join(unfinished, "; ")));
  }
}

}  // namespace

BySeed Layout::collect(const Measure& measure) const {
  BySeed values;
  for (const RunRecord& run : runs) {
    if (const auto value = run.finished() ? measure(run) : std::nullopt) values[run.config.train.seed] = *value;
  }
  return values;
}

Comparison gather_runs(const ReportOptions& options) {
  if (options.inputs.empty()) throw InputError("name at least one run or study folder");
  FoundRuns found;
  for (const fs::path& input : options.inputs) {
    if (find_runs(input, kMaxSearchDepth, found)) continue;
    throw InputError(
        "there is no run in {} or up to {} folders below it; name a folder that `trainer` or "
        "`trainer study` wrote, with config.json and metrics.jsonl",
        input.string(), kMaxSearchDepth);
  }
  const StudyIndex study = found.studies.empty() ? StudyIndex{} : found.studies.front();
  Comparison comparison{found.studies.size() == 1 ? study.name : "Runs", study.convention};
  for (const fs::path& folder : found.folders) add_to_layout(read_run(folder), comparison);
  name_layouts(comparison.layouts);
  if (found.studies.empty() && comparison.layouts.size() == 1) comparison.title = comparison.layouts.front().name;
  const bool asked = !options.reference.empty();
  comparison.reference = find_reference(comparison.layouts, asked ? options.reference : study.reference, asked);
  add_cautions(comparison);
  if (found.not_started > 0)
    comparison.cautions.push_back(fmt::format("Planned runs not yet started: {}.", found.not_started));
  return comparison;
}

}  // namespace facet
