#include "study/index.h"

#include "config/internal/document.h"
#include "facet/core/error.h"
#include "facet/core/files.h"
#include "facet/core/log.h"
#include "facet/core/text.h"

namespace facet {
namespace {

constexpr std::string_view kStudyFormat = "facet-study";
constexpr int64_t kExecutedCounts = 2;  // It changes when a kernel executes other products. An index without it has 1.
constexpr int64_t kMaxStudyIndexBytes = kMaxConfigBytes;

ConfigDocument open_index(const std::filesystem::path& folder) {
  const std::string path = (folder / kStudyIndexName).string();
  return ConfigDocument::from_text(read_text_file(path, kMaxStudyIndexBytes), path);
}

}  // namespace

std::filesystem::path run_folder_of(const Arm& arm, int64_t seed) {
  return std::filesystem::path(arm.folder) / fmt::format("seed_{}", seed);
}

bool is_run_folder(const std::filesystem::path& folder) {
  std::error_code ignored;
  return exists(folder / "config.json", ignored) && exists(folder / "metrics.jsonl", ignored);
}

std::set<int64_t> seeds_in(const std::filesystem::path& arm_folder) {
  std::set<int64_t> seeds;
  std::error_code ignored;
  for (const auto& entry : std::filesystem::directory_iterator(arm_folder, ignored)) {
    const std::filesystem::path name = entry.path().filename();
    const int64_t seed = std::strtoll(name.c_str() + (name.native().find('_') + 1), nullptr, 10);
    if (name == run_folder_of({}, seed) && is_run_folder(entry.path())) seeds.insert(seed);
  }
  return seeds;
}

std::optional<Scores> scores_in(const std::filesystem::path& run) {
  // A shell leaves an empty file when the command that was to fill it fails.
  const std::filesystem::path file = run / kScoresName;
  return exists(file) && !is_empty(file) ? std::optional(read_scores(file)) : std::nullopt;
}

void write_study_index(const Study& study, const std::filesystem::path& folder) {
  if (is_run_folder(folder))
    throw InputError("{} is the folder of one run; give the study another --out", folder.string());
  Json index{{"format", kStudyFormat},
             {"version", study.sizes.empty() ? 1 : kStudyVersion},
             {"name", study.name},
             {"reference", study.arms[study.reference].config.name},
             {"convention", name_of(study.convention)},
             {"seeds", study.seeds}};
  if (study.convention == FlopConvention::kExecuted) index["executed_counts"] = kExecutedCounts;
  for (const Arm& arm : study.arms) index["folders"].push_back(arm.folder);
  if (!study.sizes.empty()) index["sizes"] = study.sizes;
  create_folder(folder);
  if (is_study_folder(folder)) {
    if (read_study_index(folder).sizes.empty() != study.sizes.empty()) {
      throw InputError("{} holds a study {} sizes; give this one another --out", folder.string(),
                       study.sizes.empty() ? "with" : "without");
    }
  } else if (exists(folder / kStudyIndexName)) {
    throw InputError("{} exists and is no study folder's index, so it would be lost; choose another --out",
                     (folder / kStudyIndexName).string());
  }
  write_file_atomically(folder / kStudyIndexName, index.dump(2, ' ', false, Json::error_handler_t::replace) + "\n");
}

// A user's own study file may have the index's name. An index is known by its format, whatever tool has re-indented it.
bool is_study_folder(const std::filesystem::path& folder) try {
  std::error_code ignored;
  return is_regular_file(folder / kStudyIndexName, ignored) &&
         open_index(folder).root().value("format", Json()) == kStudyFormat;
} catch (const InputError& error) {
  log_warning("not taken as a study's index: {}", error.what());
  return false;
}

StudyIndex read_study_index(const std::filesystem::path& folder) {
  const ConfigDocument document = open_index(folder);
  Section::State state{document};
  Section root(state, {});
  if (root.count("version", 0, 1, INT32_MAX) > kStudyVersion) {
    root.fail("version", fmt::format("this build reads up to {}; use a newer Facet", kStudyVersion));
  }
  StudyIndex index{root.text("name"), root.text("reference")};
  index.convention = flop_convention_named(root.choice("convention", "", flop_convention_names()));
  if (index.convention == FlopConvention::kExecuted && root.count("executed_counts", 1, 1, kExecutedCounts) == 1) {
    index.convention = FlopConvention::kFirstExecuted;
  }
  index.folders = root.texts("folders");
  index.seeds = root.counts("seeds", {}, 0, INT64_MAX);
  index.sizes = root.texts("sizes");
  if (!index.sizes.empty() && (index.folders.empty() || index.folders.size() % index.sizes.size() != 0)) {
    root.fail("sizes", "they do not match its folders; delete the file, and run the study again to remake it");
  }
  return index;
}

}  // namespace facet
