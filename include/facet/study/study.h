#pragma once

#include <filesystem>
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

// One layout of a study, with its width and steps settled.
struct Arm {
  Config config;       // Named after the arm. Its runs differ from it in train.seed alone.
  std::string folder;  // Within the study's.
  Budget budget;
  bool own_tokens = false;
};

struct Benchmarks {
  TaskSelection selection;
  std::optional<int64_t> context;  // By default, each arm's own.
};

struct Study {
  std::string name;
  std::string source;  // Its file, for messages.
  std::vector<Arm> arms;
  size_t reference = 0;
  bool equal_flops = true;  // Otherwise equal tokens.
  FlopConvention convention = FlopConvention::kAppendix;
  std::vector<int64_t> seeds;
  std::optional<Benchmarks> benchmarks;
};

// Reads a study file, found as a config is, and plans every arm. It needs no data. Throws InputError.
Study load_study(const std::string& name, const std::vector<std::string>& overrides, const MixerKinds& kinds);

// The plan, as a table.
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

// Trains and scores whatever the folder lacks, one run at a time and seed by seed. Every rank calls it.
// It first checks every arm's data and memory, and the runs that exist, and throws InputError if one is unsound.
StudyResult run_study(const Study& study, const StudyOptions& options, Ranks& ranks);

}  // namespace facet
