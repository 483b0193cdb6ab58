#include "convert/internal/model_folder.h"

#include "convert/python_json.h"
#include "convert/read_config.h"
#include "convert/stored_weights.h"
#include "convert/tensor_links.h"
#include "facet/core/checksum.h"
#include "facet/core/error.h"
#include "facet/core/log.h"
#include "facet/model/model.h"

namespace facet {
namespace {

using StoredNames = std::map<std::string, std::string>;  // From a tensor's usual name to the one in the files.

Json config_in(const std::filesystem::path& folder) {
  if (std::error_code ignored; !is_directory(folder, ignored)) {
    throw InputError("{} is not a folder; download the model, and name the folder that has its config.json",
                     folder.string());
  }
  if (exists(symlink_status(folder / "config.json"))) return read_python_json(folder / "config.json");
  const char* fix = "name a model's folder";
  if (exists(folder / "snapshots")) fix = "name one of the folders in its snapshots";
  if (exists(folder / "adapter_config.json")) fix = "it is an adapter, so merge it into its model and save that";
  throw InputError("{} has no config.json; {}", folder.string(), fix);
}

// Parts that the next token's logits do not depend on.
bool is_beside_the_model(std::string_view name) {
  return name.starts_with("model.visual.") || name.starts_with("mtp.") || name.ends_with(".inv_freq");
}

StoredNames stored_names(const StoredWeights& weights, const Architecture& architecture) {
  StoredNames names;
  for (const auto& entry : weights.files()) {
    std::string_view rest = entry.first;
    if (is_beside_the_model(rest)) continue;
    // A model without its head has no root, and one with a vision tower a longer one.
    for (const std::string_view root : {std::string_view(architecture.root), std::string_view("language_model.")}) {
      if (rest.starts_with(root)) rest.remove_prefix(root.size());
    }
    if (rest == "embedding.weight") rest = "embeddings.weight";
    const std::string usual = rest == kHeadTensor ? kHeadTensor : architecture.root + std::string(rest);
    if (const auto [first, fresh] = names.emplace(usual, entry.first); !fresh) {
      throw InputError("{} has {}, and the model also has {}; save it again", entry.second.string(), entry.first,
                       first->second);
    }
  }
  return names;
}

}  // namespace

struct ModelFolder::State {
  TranslatedConfig translated;
  StoredWeights weights;
  std::vector<TensorLink> links = {};  // Under the names that the files have.
  std::map<std::string, Shape> shapes = {};

  std::vector<float> read(const std::string& name, const Shape& shape) {
    return weights.reader_of(name).floats(name, shape);
  }

  // A tied model may store its one matrix under either name, or both.
  void settle_tied_head(StoredNames& names, const std::filesystem::path& folder) {
    const auto head = names.find(kHeadTensor);
    if (!translated.config.model.tie_embeddings || head == names.end()) return;
    const auto embedding =
        std::ranges::find_if(links, [](const TensorLink& link) { return link.parts[0].name == kEmbeddingTensor; });
    const auto checksum = [&](const std::string& name) {
      const std::vector<float> values = read(name, embedding->shape());
      return checksum_of(std::as_bytes(std::span(values)));
    };
    const auto [stored, only_head] = names.emplace(embedding->name, head->second);
    if (only_head || checksum(stored->second) == checksum(head->second)) {
      names.erase(head);
      return;
    }
    log_warning("{} ties its embeddings but stores a different {}, so the head stays apart, as in transformers 5",
                folder.string(), kHeadTensor);
    translated.config =
        parse_config(translated.config.resolved, folder.string(), {"model.tie_embeddings=false"}, mixer_kinds());
    links = link_tensors(*translated.architecture, translated.config.model);
  }
};

bool holds_safetensors(const std::filesystem::path& folder) {
  std::error_code ignored;
  return exists(folder / "model.safetensors", ignored) || exists(folder / "model.safetensors.index.json", ignored);
}

bool is_model_folder(const std::filesystem::path& path) {
  std::error_code ignored;
  if (!exists(path / "config.json", ignored) || exists(path / "checkpoint.json", ignored)) return false;
  // A run keeps its weights under checkpoints. A model's folder may have one of that name too, beside its own weights.
  if (exists(path / "checkpoints", ignored) && !holds_safetensors(path)) return false;
  const Json config = read_python_json(path / "config.json");
  return config.contains("model_type") || !config.contains("model");
}

ModelFolder::ModelFolder(const std::filesystem::path& path)
    : state_(std::make_unique<State>(
          State{translate_config(config_in(path), (path / "config.json").string()), StoredWeights(path)})) {
  State& state = *state_;
  const Architecture& architecture = *state.translated.architecture;
  state.links = link_tensors(architecture, config().model);
  StoredNames names = stored_names(state.weights, architecture);
  state.settle_tied_head(names, path);
  for (TensorLink& link : state.links) {
    const auto stored = names.extract(link.name);
    if (stored.empty()) {
      throw InputError("{} has no tensor {}, which its config.json calls for; download the whole model", path.string(),
                       link.name);
    }
    link.name = stored.mapped();
    state.weights.reader_of(link.name).check_floats(link.name, link.shape());
    for (const auto& [name, shape] : link.parts) state.shapes[name] = shape;
  }
  if (!names.empty()) {
    const std::string& extra = names.begin()->second;
    throw InputError("{} has a tensor {}, for which its config.json has no place in a {} model; use one without it",
                     state.weights.files().at(extra).string(), extra, architecture.name);
  }
}

ModelFolder::ModelFolder(ModelFolder&&) noexcept = default;
ModelFolder::~ModelFolder() = default;

const std::string& ModelFolder::model_type() const { return state_->translated.architecture->model_type; }
const Config& ModelFolder::config() const { return state_->translated.config; }
const std::map<std::string, Shape>& ModelFolder::shapes() const { return state_->shapes; }

std::vector<float> ModelFolder::floats(const std::string& name) const {
  for (const TensorLink& link : state_->links) {
    for (size_t part = 0; part < link.parts.size(); ++part) {
      if (link.parts[part].name == name) return link.part_of(state_->read(link.name, link.shape()), part);
    }
  }
  throw Error("the model has no tensor {}", name);
}

}  // namespace facet
