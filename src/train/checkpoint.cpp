#include "facet/train/checkpoint.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "convert/internal/import_record.h"
#include "convert/internal/model_folder.h"
#include "data/internal/tokenizer_files.h"
#include "facet/core/checksum.h"
#include "facet/core/error.h"
#include "facet/core/format.h"
#include "facet/core/log.h"
#include "facet/core/text.h"
#include "train/branch.h"

namespace facet {
namespace {

namespace fs = std::filesystem;

constexpr const char* kIndexName = "checkpoint.json";
constexpr const char* kFormatName = "facet-checkpoint";
constexpr std::string_view kStepPrefix = "step_";
constexpr int64_t kMaxIndexBytes = 1 << 20;
constexpr int kMaxIndexNesting = 4;

// An older checkpoint may be used in place of a damaged one, but not in place of one that is merely too new.
class DamagedCheckpoint : public InputError {
 public:
  DamagedCheckpoint(const fs::path& directory, std::string_view why)
      : InputError("the checkpoint {} is damaged: {}", directory.string(), why) {}
};

nlohmann::json index_of(const CheckpointInfo& info) {
  const Schedule& schedule = info.schedule;
  const Execution& choices = info.execution.choices;
  nlohmann::json index{{"format", kFormatName}, {"version", kCheckpointVersion}};
  index["step"] = info.step;
  index["tokens"] = info.tokens;
  index["fingerprints"] = info.fingerprints;
  index["schedule"] = {{"steps", schedule.steps},
                       {"warmup_steps", schedule.warmup_steps},
                       {"decay_steps", schedule.decay_steps},
                       {"lr", schedule.peak_lr},
                       {"shape", schedule.shape},
                       {"final_ratio", schedule.final_ratio}};
  index["execution"] = {{"device", info.execution.device},
                        {"ranks", info.execution.ranks},
                        {"precision", name_of(choices.dtype)},
                        {"micro_batch", choices.micro_batch},
                        {"recompute", choices.recompute ? "block" : "none"}};
  if (choices.kept_blocks > 0) index["execution"]["kept_blocks"] = choices.kept_blocks;
  return index;
}

CheckpointInfo info_of(const nlohmann::json& index) {
  const nlohmann::json& schedule = index.at("schedule");
  const nlohmann::json& execution = index.at("execution");
  return {.step = index.at("step"),
          .tokens = index.at("tokens"),
          .schedule = {.steps = schedule.at("steps"),
                       .warmup_steps = schedule.at("warmup_steps"),
                       .decay_steps = schedule.at("decay_steps"),
                       .peak_lr = schedule.at("lr"),
                       .shape = schedule.at("shape"),
                       .final_ratio = schedule.at("final_ratio")},
          .fingerprints = index.at("fingerprints").get<std::map<std::string, std::string>>(),
          .execution = {.device = execution.at("device"),
                        .ranks = execution.at("ranks"),
                        .choices = {.dtype = execution.at("precision") == "bf16" ? DType::kBF16 : DType::kF32,
                                    .micro_batch = execution.at("micro_batch"),
                                    .recompute = execution.at("recompute") == "block",
                                    .kept_blocks = execution.value("kept_blocks", int64_t{0})}}};
}

std::string checksum_of_index(nlohmann::json index) {
  index.erase("checksum");
  Checksum checksum;
  checksum.update(index.dump());
  return checksum.hex();
}

// Calls `read`, which fails if a file of the checkpoint is missing or unreadable.
template <class Read>
auto or_damaged(const fs::path& directory, const Read& read) {
  try {
    return read();
  } catch (const InputError& error) {
    throw DamagedCheckpoint(directory, error.what());
  }
}

void verify_file(const fs::path& file, const nlohmann::json& recorded) {
  std::error_code failure;
  const uintmax_t bytes = fs::file_size(file, failure);
  const std::string name = file.filename().string();
  if (failure) throw InputError("cannot read {}: {}", name, failure.message());
  if (bytes != recorded.at("bytes")) {
    throw InputError("{} has {} bytes, not {}", name, bytes, recorded.at("bytes").dump());
  }
  if (checksum_of_file(file) != recorded.at("xxh3").get<std::string>())
    throw InputError("{} does not match its checksum", name);
}

Checkpoint read_checkpoint(const fs::path& directory, Verify verify) try {
  const auto limit_depth = [&](int depth, nlohmann::json::parse_event_t, const nlohmann::json&) {
    if (depth > kMaxIndexNesting) throw DamagedCheckpoint(directory, "checkpoint.json nests too deeply");
    return true;
  };
  const auto index = nlohmann::json::parse(
      or_damaged(directory, [&] { return read_text_file(directory / kIndexName, kMaxIndexBytes); }), limit_depth);
  if (const auto version = index.at("version").get<int64_t>(); version > kCheckpointVersion) {
    throw InputError("the checkpoint {} has format version {}, and this build reads up to {}; use a newer Facet",
                     directory.string(), version, kCheckpointVersion);
  }
  if (checksum_of_index(index) != index.at("checksum").get<std::string>()) {
    throw DamagedCheckpoint(directory, "checkpoint.json does not match its checksum");
  }
  Checkpoint checkpoint{directory, info_of(index)};
  if (verify == Verify::kToResume && checkpoint.info.step == checkpoint.info.schedule.steps &&
      !fs::exists(checkpoint.optimizer_file())) {
    verify = Verify::kModel;
  }
  const nlohmann::json& files = index.at("files");
  for (auto entry = files.begin(); entry != files.end() && verify != Verify::kNothing; ++entry) {
    const fs::path file = directory / entry.key();
    if (verify == Verify::kModel && file == checkpoint.optimizer_file()) continue;
    or_damaged(directory, [&] { verify_file(file, *entry); });
  }
  return checkpoint;
} catch (const nlohmann::json::exception& error) {
  throw DamagedCheckpoint(directory, fmt::format("checkpoint.json is not valid: {:.200}", error.what()));
}

bool named_like_checkpoint(const fs::path& path) {
  const std::string name = path.filename().string();
  return name.starts_with(kStepPrefix) && name.size() >= kStepPrefix.size() + 8 &&
         name.find_first_not_of("0123456789", kStepPrefix.size()) == std::string::npos;
}

bool is_checkpoint(const fs::path& path) {
  std::error_code ignored;
  return fs::exists(path / kIndexName, ignored) ||
         (fs::is_directory(path, ignored) && named_like_checkpoint((path / "").parent_path()));
}

}  // namespace

fs::path Checkpoint::tokenizer_file() const { return tokenizer_file_in(directory); }

Config Checkpoint::load_config(const std::vector<std::string>& overrides) const {
  return parse_config(read_text_file(config_file(), kMaxConfigBytes), config_file().string(), overrides, mixer_kinds());
}

fs::path checkpoint_directory(const fs::path& run, int64_t step) {
  return run / "checkpoints" / fmt::format("{}{:08}", kStepPrefix, step);
}

std::vector<fs::path> list_checkpoints(const fs::path& run) {
  std::vector<fs::path> found;
  std::error_code absent;
  if (!fs::is_directory(run / "checkpoints", absent)) return found;
  for (const auto& entry : fs::directory_iterator(run / "checkpoints")) {
    if (named_like_checkpoint(entry.path())) found.push_back(entry.path());
  }
  std::ranges::sort(found, std::greater{}, [](const fs::path& path) { return std::pair(path.native().size(), path); });
  return found;
}

bool is_checkpoint_or_run(const fs::path& path) {
  std::error_code ignored;
  return is_checkpoint(path) || fs::is_directory(path / "checkpoints", ignored);
}

Checkpoint open_checkpoint(const fs::path& path, Verify verify) {
  if (is_checkpoint(path)) return read_checkpoint(path, verify);
  const std::vector<fs::path> candidates = list_checkpoints(path);
  if (candidates.empty()) {
    std::error_code ignored;
    if (holds_safetensors(path) && is_model_folder(path)) {
      throw InputError("{} holds no checkpoint, but a transformers model; make one with `trainer import {} --out NEW`",
                       path.string(), shell_quote(path.string()));
    }
    throw InputError("{} {}; name a run folder that has one, or one of its checkpoints/step_NNNNNNNN folders",
                     path.string(),
                     fs::exists(path, ignored) ? "holds no checkpoint" : "does not exist as a checkpoint");
  }
  for (const fs::path& candidate : candidates) {
    try {
      return read_checkpoint(candidate, verify);
    } catch (const DamagedCheckpoint& error) {
      log_warning("{}", error.what());
    }
  }
  throw InputError("every checkpoint in {} is damaged; restore one from a copy, or train into a new folder",
                   path.string());
}

void seal_checkpoint(const Checkpoint& checkpoint) {
  nlohmann::json index = index_of(checkpoint.info);
  for (const auto& entry : fs::directory_iterator(checkpoint.directory)) {
    index["files"][entry.path().filename().string()] = {{"bytes", entry.file_size()},
                                                        {"xxh3", checksum_of_file(entry.path())}};
  }
  index["checksum"] = checksum_of_index(index);
  write_file_atomically(checkpoint.directory / kIndexName, index.dump(2) + "\n");
}

std::string describe_checkpoint(const fs::path& path, bool as_json) {
  Checkpoint checkpoint = open_checkpoint(path);
  const bool resumable = fs::exists(checkpoint.optimizer_file());
  if (resumable) checkpoint = open_checkpoint(checkpoint.directory, Verify::kEverything);
  const Config config = checkpoint.load_config();
  const Model model(config.model);
  const CheckpointInfo& info = checkpoint.info;
  const bool stable = info.step <= info.schedule.last_stable_step();
  const char* phase = info.step < info.schedule.warmup_steps ? "warm-up" : stable ? "stable" : "decay";
  const std::optional<Branch> branch = read_branch(checkpoint);
  const ImportRecord origin = ImportRecord::of_checkpoint(checkpoint.directory);
  const bool imported = !origin.folder.empty();
  if (as_json) {
    nlohmann::json description = index_of(info);
    description["path"] = checkpoint.directory.string();
    description["name"] = config.name;
    if (branch) description["parent"] = {{"checkpoint", branch->parent}, {"step", branch->step}};
    if (imported) description["imported"] = {{"folder", origin.folder}, {"model_type", origin.model_type}};
    description["phase"] = phase;
    description["resumable"] = resumable;
    description["parameters"] = model.parameters().non_embedding_count();
    description["total_parameters"] = model.parameters().trained_count();
    return description.dump(2, ' ', false, nlohmann::json::error_handler_t::replace) + "\n";
  }
  const ExecutionRecord& execution = info.execution;
  std::vector<std::vector<std::string>> rows{
      {"checkpoint", checkpoint.directory.string()},
      {"name", config.name},
      {"step", fmt::format("{} of {} ({} phase)", with_commas(info.step), with_commas(info.schedule.steps), phase)},
      {"tokens", with_commas(info.tokens)},
      {"parameters", with_commas(model.parameters().non_embedding_count()) + " non-embedding"},
      {"trained on", fmt::format("{} x {} in {}", execution.ranks, execution.device, name_of(execution.choices.dtype))},
      {"files",
       resumable ? "match their checksums" : "match their checksums; no optimizer state, so it cannot resume"}};
  if (imported) {
    std::erase_if(rows,
                  [](const auto& row) { return row[0] == "step" || row[0] == "tokens" || row[0] == "trained on"; });
    rows.push_back({"imported from", fmt::format("{} ({})", origin.folder, origin.model_type)});
  }
  if (branch) rows.push_back({"branched from", branch->parent});
  return format_table(rows, 2);
}

}  // namespace facet
