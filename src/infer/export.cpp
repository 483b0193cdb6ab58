#include <algorithm>
#include <nlohmann/json.hpp>

#include "data/internal/tokenizer_files.h"
#include "facet/core/error.h"
#include "facet/infer/trained_model.h"
#include "hf_sources.h"
#include "model/internal/mixer_kind.h"

namespace facet {
namespace {

constexpr int kExportVersion = 3;
constexpr const char* kModelingFile = "modeling_facet.py";

using Object = nlohmann::ordered_json;
using Files = std::map<std::string, std::string>;

std::string python_source(std::string_view name) {
  const auto* const found = std::ranges::find(kPythonModules, name, &PythonModule::name);
  if (found == kPythonModules.end()) throw InputError("this build has no tools/hf/{}.py; add it and rebuild", name);
  return std::string(found->text);
}

// The model, and the module of each built-in kind. They are the same for every layout, because transformers 4 keeps one
// copy of the code for all folders of one name.
Files python_files(const ModelConfig& shape) {
  Files files;
  for (const std::string name : {"modeling_facet", "facet_cache", "facet_common", "facet_vocabulary"}) {
    files[name + ".py"] = python_source(name);
  }
  for (int64_t layer = 0; layer < shape.n_layers; ++layer) {
    const std::string kind = shape.options_of(layer).kind;
    if (descriptor_of(kind) == nullptr) {
      throw InputError("the exported PyTorch model has no mixer {}; only the built-in ones can be exported", kind);
    }
  }
  for (const auto& [kind, reader] : mixer_kinds()) {
    const MixerKind* descriptor = descriptor_of(kind);
    if (descriptor == nullptr) continue;
    const std::string name = descriptor->pytorch;
    files[name + ".py"] = python_source(name);
    files[kModelingFile] += fmt::format("\n\nfrom .{0} import Layer as {0}\n\nMIXERS[\"{1}\"] = {0}\n", name, kind);
  }
  return files;
}

Object layers_of(const ModelConfig& shape) {
  Object layers = Object::array();
  for (int64_t layer = 0; layer < shape.n_layers; ++layer) {
    const LayerOptions options = shape.options_of(layer);
    layers.push_back(Object{{"kind", options.kind}});
    layers.back().update(Object::parse(options.json));
  }
  return layers;
}

// SentencePiece has a class of our own. Byte-level BPE needs none, once its file puts BOS before a text.
Files exported_tokenizer(const Tokenizer& tokenizer, int32_t eos, int64_t context) {
  Files files = tokenizer.files();
  Object config;
  if (tokenizer.byte_level() != nullptr) {
    files[kTokenizerJsonFileName] = tokenizer_json_with_bos(tokenizer);
    config = Object::parse(files.at(kTokenizerConfigFileName));
    config["model_input_names"] = Object::array({"input_ids", "attention_mask"});
  } else {
    files["tokenization_facet.py"] = python_source("tokenization_facet");
    config["tokenizer_class"] = "FacetTokenizer";
    config["auto_map"]["AutoTokenizer"] = Object::array({"tokenization_facet.FacetTokenizer", nullptr});
  }
  config["bos_token"] = tokenizer.piece(tokenizer.bos_id());
  config["eos_token"] = tokenizer.piece(eos);
  config["pad_token"] = tokenizer.piece(eos);
  if (tokenizer.unk_id() >= 0) config["unk_token"] = tokenizer.piece(tokenizer.unk_id());
  config["split_special_tokens"] = false;  // Chat templates and fine-tuning spell them in the text.
  config["clean_up_tokenization_spaces"] = false;
  config["model_max_length"] = context;
  config["padding_side"] = "left";
  files[kTokenizerConfigFileName] = config.dump(2) + "\n";
  return files;
}

// Every file but the model's code and weights.
Files small_files(const TrainedModel& model) {
  const ModelConfig& shape = model.config.model;
  const Tokenizer& tokenizer = model.tokenizer;
  const int32_t bos = tokenizer.bos_id();
  const int32_t eos = tokenizer.eos_id() < 0 ? bos : tokenizer.eos_id();
  const Object config{{"model_type", "facet"},
                      {"architectures", {"FacetForCausalLM"}},
                      {"auto_map",
                       {{"AutoConfig", "modeling_facet.FacetConfig"},
                        {"AutoModel", "modeling_facet.FacetModel"},
                        {"AutoModelForCausalLM", "modeling_facet.FacetForCausalLM"}}},
                      {"facet_export_version", kExportVersion},
                      {"facet", Object::parse(model.config.resolved).at("model")},
                      {"facet_layers", layers_of(shape)},
                      {"document_token", shape.mask_documents ? Object(shape.document_token.value_or(bos)) : Object()},
                      {"vocab_size", shape.vocab_size},
                      {"hidden_size", shape.d_model},
                      {"num_hidden_layers", shape.n_layers},
                      {"max_position_embeddings", model.config.train.context},
                      {"tie_word_embeddings", shape.tie_embeddings},
                      {"tokenizer_size", tokenizer.vocab_size()},
                      {"bos_token_id", bos},
                      {"eos_token_id", eos},
                      {"dtype", "float32"}};
  // Training text has no EOS: the next document's BOS is what ends one.
  const Object generation{{"bos_token_id", bos}, {"eos_token_id", {eos, bos}}, {"pad_token_id", eos}};
  Files files = exported_tokenizer(tokenizer, eos, model.config.train.context);
  files["config.json"] = config.dump(2) + "\n";
  files["generation_config.json"] = generation.dump(2) + "\n";
  return files;
}

void write_exported_weights(const SafetensorsReader& weights, const std::filesystem::path& path) {
  std::vector<SafetensorsWriter::Entry> entries;
  for (const auto& [name, tensor] : weights.index().tensors) entries.push_back({name, tensor.shape});
  SafetensorsWriter out(path, entries, {{"format", "pt"}});
  for (const auto& [name, shape] : entries) out.append(weights.floats(name, shape));
  out.commit();
}

}  // namespace

void export_to_hugging_face(const TrainedModel& model, const std::filesystem::path& folder, bool overwrite) {
  Files files = python_files(model.config.model);
  files.merge(small_files(model));
  // The model file is written first, so it also marks an export that was interrupted.
  if (exists(folder / kModelingFile)) {
    if (!overwrite) throw InputError("{} holds an export; name a new folder, or add --overwrite", folder.string());
    check_output_file(folder / "config.json", "facet_export_version");
  } else if (is_directory(folder) && !is_empty(folder)) {
    throw InputError("{} holds other files; export to a new or empty folder", folder.string());
  }
  create_folder(folder);
  write_file_atomically(folder / kModelingFile, files.at(kModelingFile));
  // An earlier export may have had a tokenizer of the other kind.
  for (const char* name : {kSentencePieceFileName, kTokenizerJsonFileName, "tokenization_facet.py"}) {
    if (!files.contains(name)) remove(folder / name);
  }
  write_exported_weights(model.weights, folder / "model.safetensors");
  for (const auto& [name, content] : files) {
    if (name != kModelingFile) write_file_atomically(folder / name, content);
  }
}

}  // namespace facet
