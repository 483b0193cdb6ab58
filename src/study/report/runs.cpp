#include "study/report/runs.h"

#include <fmt/ranges.h>

#include <algorithm>
#include <set>

#include "facet/core/error.h"
#include "study/index.h"
#include "study/report/cautions.h"

namespace facet {
namespace {

namespace fs = std::filesystem;

constexpr int kMaxSearchDepth = 3;

struct FoundRun {
  fs::path folder;
  fs::path arm;  // Empty outside a study.
};

struct FoundRuns {
  std::vector<FoundRun> runs;
  std::set<fs::path> seen;
  std::vector<StudyIndex> studies;
  int64_t not_started = 0;

  void add(FoundRun run) {
    if (seen.insert(canonical(run.folder)).second) runs.push_back(std::move(run));
  }
};

std::set<fs::path> children_of(const fs::path& folder) {
  std::error_code ignored;
  return {fs::directory_iterator(folder, ignored), fs::directory_iterator()};
}

// Its planned arms in order, then any that an earlier plan left.
bool find_study_runs(const fs::path& folder, FoundRuns& found) {
  const StudyIndex& study = found.studies.emplace_back(read_study_index(folder));
  std::vector<fs::path> arms;
  for (const std::string& name : study.folders) {
    const std::set<int64_t> started = seeds_in(arms.emplace_back(folder / name));
    found.not_started += std::ranges::count_if(study.seeds, [&](int64_t seed) { return !started.contains(seed); });
  }
  std::ranges::copy(children_of(folder), std::back_inserter(arms));
  bool any = false;
  for (const fs::path& arm : arms) {
    for (const int64_t seed : seeds_in(arm)) {
      found.add({arm / run_folder_of({}, seed), arm});
      any = true;
    }
  }
  return any;
}

// Returns whether there is a run at or below `path`.
bool find_runs(const fs::path& path, int depth, FoundRuns& found) {
  if (is_run_folder(path)) {
    found.add({path});
    return true;
  }
  if (is_study_folder(path)) return find_study_runs(path, found);
  bool any = false;
  if (depth == 0) return any;
  for (const fs::path& child : children_of(path)) any = find_runs(child, depth - 1, found) || any;
  return any;
}

// A study has checked that the runs of an arm agree, though their data may have moved.
void add_to_layout(const FoundRun& found, Comparison& comparison) {
  RunRecord run = read_run(found.folder);
  const auto in_arm = [&](const RunRecord& other) {
    return !found.arm.empty() && other.folder.parent_path() == found.arm;
  };
  const auto same_seed = [&](const RunRecord& other) { return other.config.train.seed == run.config.train.seed; };
  for (Layout& layout : comparison.layouts) {
    const bool alike =
        std::ranges::any_of(layout.runs, in_arm) || substantial_differences(layout.runs.front(), run).empty();
    if (alike && std::ranges::none_of(layout.runs, same_seed)) {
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

void choose_reference(const std::string& asked, const std::string& planned, Comparison& comparison) {
  const std::string& name = asked.empty() ? planned : asked;
  std::vector<std::string> names;
  for (const Layout& layout : comparison.layouts) {
    if (name.empty() || layout.name == name || layout.config().name == name) {
      comparison.reference = names.size();
      return;
    }
    names.push_back(layout.name);
  }
  if (!asked.empty()) throw InputError("--reference is {}; choose one of {}", name, fmt::join(names, ", "));
  comparison.cautions.push_back(fmt::format("The reference, {}, has no run, so {} stands in.", name, names.front()));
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
  for (const FoundRun& run : found.runs) add_to_layout(run, comparison);
  name_layouts(comparison.layouts);
  if (found.studies.empty() && comparison.layouts.size() == 1) comparison.title = comparison.layouts.front().name;
  choose_reference(options.reference, study.reference, comparison);
  add_cautions(comparison);
  if (found.not_started > 0)
    comparison.cautions.push_back(fmt::format("Planned runs not yet started: {}.", found.not_started));
  return comparison;
}

}  // namespace facet
