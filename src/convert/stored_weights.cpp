#include "convert/stored_weights.h"

#include <fstream>
#include <set>

#include "convert/python_json.h"
#include "facet/core/error.h"
#include "facet/core/text.h"

namespace facet {
namespace {

std::set<std::filesystem::path> shards_listed_in(const std::filesystem::path& index) {
  const Json listing = read_python_json(index);
  const Json& places = member(listing, "weight_map");
  if (!places.is_object()) throw InputError("{} has no weight_map; restore it", index.string());
  std::set<std::filesystem::path> shards;
  for (const Json& place : places) {
    const std::filesystem::path name = place.is_string() ? place.get<std::string>() : "";
    if (name.empty() || name != name.filename()) {
      throw InputError("{}: weight_map has {}, which is no file of that folder; restore it", index.string(),
                       show_json(place));
    }
    shards.insert(index.parent_path() / name);
  }
  return shards;
}

std::set<std::filesystem::path> weight_files_in(const std::filesystem::path& folder) {
  // A link to nothing counts, so that the error names it.
  const auto holds = [&](const char* name) { return exists(symlink_status(folder / name)); };
  if (holds("model.safetensors")) return {folder / "model.safetensors"};
  if (holds("model.safetensors.index.json")) return shards_listed_in(folder / "model.safetensors.index.json");
  if (holds("pytorch_model.bin") || holds("pytorch_model.bin.index.json")) {
    throw InputError(
        "{} has its weights in pytorch_model.bin, a pickle, which only Python reads; load the model in transformers "
        "and call save_pretrained, which writes safetensors",
        folder.string());
  }
  throw InputError("{} has neither model.safetensors nor model.safetensors.index.json; download the weights too",
                   folder.string());
}

void refuse_failed_download(const std::filesystem::path& file) {
  std::string head(256, '\0');
  std::ifstream(file, std::ios::binary).read(head.data(), std::ssize(head));
  refuse_lfs_pointer(head, file.string());
  refuse_html_page(head, file.string());
}

}  // namespace

StoredWeights::StoredWeights(const std::filesystem::path& folder) {
  for (const std::filesystem::path& file : weight_files_in(folder)) {
    refuse_failed_download(file);
    for (const auto& entry : open_.emplace(file).index().tensors) {
      if (const auto [first, fresh] = files_.emplace(entry.first, file); !fresh) {
        throw InputError("{} and {} both hold {}; download the model again", first->second.string(), file.string(),
                         entry.first);
      }
    }
  }
}

const SafetensorsReader& StoredWeights::reader_of(const std::string& name) {
  const std::filesystem::path& file = files_.at(name);
  return open_ && open_->source() == file.string() ? *open_ : open_.emplace(file);
}

}  // namespace facet
