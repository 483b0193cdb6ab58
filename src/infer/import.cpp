#include "infer/internal/import.h"

#include <optional>

#include "convert/internal/import_record.h"
#include "convert/internal/model_folder.h"
#include "data/internal/tokenizer_files.h"
#include "facet/core/error.h"
#include "facet/core/log.h"
#include "facet/core/progress.h"

namespace facet {
namespace {

namespace fs = std::filesystem;

// Inside the output. It holds the files until all are written.
constexpr const char* kDraftFolder = "importing";

Tokenizer fitting_tokenizer(const fs::path& path, const ModelConfig& model) {
  const fs::path file = find_tokenizer_file(path);
  const std::optional<std::string> converted = sentencepiece_from_json(read_tokenizer_file(file));
  Tokenizer tokenizer = converted ? Tokenizer(*converted, file.string()) : Tokenizer(file);
  if (tokenizer.vocab_size() > model.vocab_size) {
    throw InputError("the tokenizer of {} has {} pieces, but vocab_size is {}; use the model's own", path.string(),
                     tokenizer.vocab_size(), model.vocab_size);
  }
  return tokenizer;
}

std::optional<Tokenizer> tokenizer_to_import(const ImportRequest& request, const ModelConfig& model) {
  if (!request.tokenizer.empty()) return fitting_tokenizer(request.tokenizer, model);
  const fs::path folder = request.folder;
  if (!exists(tokenizer_file_in(folder)) && !exists(folder / "merges.txt")) {
    log_warning("{} has no tokenizer, so eval and generate will need --tokenizer", request.folder);
    return std::nullopt;
  }
  try {
    return fitting_tokenizer(folder, model);
  } catch (const InputError& error) {
    log_warning("the checkpoint gets no tokenizer, so eval and generate need --tokenizer: {}", error.what());
    return std::nullopt;
  }
}

void check_import_folder(const ImportRequest& request) {
  const fs::path out = request.out;
  if (exists(out / kImportFileName)) {
    if (!request.overwrite) throw InputError("{} holds an import; name a new folder, or add --overwrite", request.out);
    return;
  }
  if (!is_directory(out)) return;
  for (const auto& entry : fs::directory_iterator(out)) {
    const bool interrupted = entry.path().filename() == kDraftFolder && exists(entry.path() / kImportFileName);
    if (!interrupted) throw InputError("{} holds other files; import to a new or empty folder", request.out);
  }
}

void write_imported_weights(const ModelFolder& model, const fs::path& path) {
  std::vector<SafetensorsWriter::Entry> entries;
  int64_t total = 0;
  for (const auto& [name, shape] : model.shapes()) {
    entries.push_back({name, shape});
    total += element_count(shape);
  }
  SafetensorsWriter weights(path, entries);
  Progress progress({.label = "Importing", .total = total, .show_count = false});
  int64_t done = 0;
  for (const auto& [name, shape] : entries) {
    weights.append(model.floats(name));
    progress.update(done += element_count(shape));
  }
  weights.commit();
  progress.finish();
}

// The record goes first, as it marks the folder as ours, and the index last, as it makes it a checkpoint.
void publish_draft(const fs::path& draft, const fs::path& out) {
  fs::remove(out / "checkpoint.json");
  for (const char* name : {kImportFileName, "config.json", "model.safetensors", kSentencePieceFileName,
                           kTokenizerJsonFileName, kTokenizerConfigFileName, "checkpoint.json"}) {
    if (exists(draft / name)) {
      fs::rename(draft / name, out / name);
    } else {
      fs::remove(out / name);
    }
  }
  fs::remove(draft);
  sync_directory(out);
}

}  // namespace

Checkpoint import_from_hugging_face(const ImportRequest& request) {
  if (is_checkpoint_or_run(request.folder) && !is_model_folder(request.folder)) {
    throw InputError(
        "{} is Facet's own and needs no import; use it as it is, in `trainer generate --checkpoint` or train.init_from",
        request.folder);
  }
  const ModelFolder model(request.folder);
  check_import_folder(request);
  const std::optional<Tokenizer> tokenizer = tokenizer_to_import(request, model.config().model);
  const ImportRecord record = ImportRecord::of_model(request.folder, model.model_type(), request.tokenizer);
  create_folder(request.out);
  const fs::path out = fs::canonical(request.out);
  // A config that extends this one then hands the tokenizer on to its own checkpoints.
  std::vector<std::string> overrides;
  if (tokenizer) overrides.push_back("data.tokenizer=" + (out / file_name_of(*tokenizer)).string());
  const Config config = parse_config(model.config().resolved, request.folder, overrides, mixer_kinds());
  const Checkpoint draft{out / kDraftFolder, {.schedule = Schedule::from(config), .execution = {.device = "cpu"}}};
  fs::remove_all(draft.directory);
  try {
    create_folder(draft.directory);
    record.write(draft.directory);
    write_file_atomically(draft.config_file(), config.resolved);
    if (tokenizer) write_tokenizer_files(tokenizer->files(), draft.directory);
    write_imported_weights(model, draft.weights_file());
    seal_checkpoint(draft);
  } catch (const std::exception&) {
    std::error_code ignored;
    fs::remove_all(draft.directory, ignored);
    throw;
  }
  publish_draft(draft.directory, out);
  return {request.out, draft.info};
}

}  // namespace facet
