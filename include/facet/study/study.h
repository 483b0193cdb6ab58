#pragma once

#include <filesystem>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "facet/dist/ranks.h"
#include "facet/infer/evaluate.h"
#include "facet/plan/budget.h"

namespace facet {

inline constexpr int kMaxArms = 64;
inline constexpr int kMaxSeeds = 100;
inline constexpr int kMaxArmNameBytes = 200;

inline constexpr int kMaxSizes = 32;
inline constexpr int kMaxGridTrials = 256;

struct ArmTuning;

// One layout of a study at one of its sizes, with its width and steps settled.
struct Arm {
  Config config;       // Named after the arm. Its runs differ from it in train.seed and the tuned keys alone.
  std::string folder;  // Within the study's.
  Budget budget;
  bool own_tokens = false;
  std::string size;                         // Empty in a study without sizes.
  std::shared_ptr<const ArmTuning> tuning;  // Null if nothing is tuned.
  std::optional<size_t> extends;            // The arm of a smaller size that differs in its length alone.
};

struct Benchmarks {
  TaskSelection selection;
  std::optional<int64_t> context;  // By default, each arm's own.
};

struct Study {
  std::string name;
  std::string source;       // Its file, for messages.
  std::vector<Arm> arms;    // Size by size, from the smallest.
  size_t reference = 0;     // Its place within each size.
  bool equal_flops = true;  // Otherwise equal tokens.
  FlopConvention convention = FlopConvention::kAppendix;
  std::vector<int64_t> seeds;
  std::optional<Benchmarks> benchmarks;
  std::vector<std::string> sizes;  // May be empty.
  int64_t tune_seed = 999'999;
  int64_t tune_extra = 6;                  // The trials that each arm may add at a size.
  std::optional<int64_t> ranks_per_run;    // Absent for all.
  std::optional<int64_t> longest_context;  // For the loss by position. By default, four times each arm's context.

  size_t arms_per_size() const { return sizes.empty() ? arms.size() : arms.size() / sizes.size(); }
};

// Reads a study file, found as a config is, and plans every arm. It needs no data. Throws InputError.
Study load_study(const std::string& name, const std::vector<std::string>& overrides, const MixerKinds& kinds);

// The same for a study that may have begun, in the folder that follows from its name. It keeps the budgets that it had.
Study load_study(const std::string& name, const std::vector<std::string>& overrides, const MixerKinds& kinds,
                 const std::function<std::filesystem::path(const std::string&)>& folder_of);

// The plan, as a table, and its cost.
std::string describe_study(const Study& study);

struct StudyOptions {
  std::filesystem::path out;
  std::optional<double> time_limit;  // In seconds from the call.
};

struct StudyResult {
  int64_t finished_runs = 0;
  std::string interruption;           // Empty if every run had its turn.
  std::vector<std::string> diverged;  // Such runs are left unfinished, and the others go on.
};

// Tunes, trains and scores whatever the folder lacks, size by size and seed by seed. Every rank calls it.
// It first checks every arm's data and memory, and the runs that exist, and throws InputError if one is unsound.
StudyResult run_study(const Study& study, const StudyOptions& options, Ranks& ranks);

}  // namespace facet
