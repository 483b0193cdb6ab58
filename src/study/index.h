#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "facet/study/study.h"

namespace facet {

inline constexpr int kStudyVersion = 1;
inline constexpr const char* kStudyIndexName = "study.json";
inline constexpr const char* kScoresName = "results.json";

// A study folder's study.json: which runs belong to it. Every fact about a run is in the run's own folder.
struct StudyIndex {
  std::string name;
  std::string reference;
  FlopConvention convention = FlopConvention::kAppendix;
  std::vector<std::string> runs;  // Relative to the folder, arm by arm. They need not exist yet.
};

std::filesystem::path run_folder_of(const Arm& arm, int64_t seed);

// Throws InputError if the folder has a study.json that is something else.
void write_study_index(const Study& study, const std::filesystem::path& folder);

bool is_study_folder(const std::filesystem::path& folder);
StudyIndex read_study_index(const std::filesystem::path& folder);  // Throws InputError.

}  // namespace facet
