#include "infer/internal/import.h"

#include "convert/internal/model_folder.h"
#include "data/internal/tokenizer_files.h"
#include "facet/core/error.h"
#include "facet/train/checkpoint.h"

namespace facet {

void import_from_hugging_face(const std::filesystem::path& folder, const std::filesystem::path& out, bool overwrite) {
  const ModelFolder model(folder);
  if (exists(out) && !is_empty(out) && !overwrite) throw InputError("{} holds other files", out.string());
  create_folder(out);
  const Checkpoint draft{out, {.schedule = Schedule::from(model.config()), .execution = {.device = "cpu"}}};
  if (exists(tokenizer_file_in(folder))) write_tokenizer_files(Tokenizer(folder).files(), out);
  write_file_atomically(draft.config_file(), model.config().resolved);
  std::vector<SafetensorsWriter::Entry> entries;
  for (const auto& [name, shape] : model.shapes()) entries.push_back({name, shape});
  SafetensorsWriter weights(draft.weights_file(), entries);
  for (const auto& entry : entries) weights.append(model.floats(entry.name));
  weights.commit();
  seal_checkpoint(draft);
}

}  // namespace facet
