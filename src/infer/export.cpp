#include "infer/internal/export.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "convert/internal/export_version.h"
#include "convert/internal/exported_model.h"
#include "convert/internal/import_record.h"
#include "data/internal/tokenizer_files.h"
#include "facet/core/error.h"
#include "facet/core/text.h"
#include "hf_sources.h"
#include "model/internal/mixer_kind.h"

namespace facet {
namespace {

constexpr const char* kVersionKey = "facet_export_version";
constexpr const char* kConfigFile = "config.json";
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

// How the model takes text. Without a tokenizer, only an import knows any of it.
struct TextMarks {
  bool add_bos = true;
  Object bos;
  Object eos;
  Object stops;
};

TextMarks text_marks_of(const ModelToExport& model) {
  const ImportRecord origin = ImportRecord::of_checkpoint(model.directory);
  TextMarks marks{.add_bos = origin.add_bos};
  if (const auto& tokenizer = model.tokenizer) {
    marks.bos = tokenizer->bos_id();
    marks.eos = tokenizer->eos_id() < 0 ? tokenizer->bos_id() : tokenizer->eos_id();
    // Training text has no EOS: the next document's BOS is what ends one.
    marks.stops = Object::array({marks.eos, marks.bos});
  }
  if (!origin.stop_ids.empty()) marks.stops = origin.stop_ids;
  return marks;
}

// A tokenizer.json needs no class of our own. A SentencePiece model has one, unless the export is to have no code.
Files exported_tokenizer(const Tokenizer& tokenizer, const TextMarks& marks, int64_t context,
                         const ExportOptions& options) {
  Files files = tokenizer.files();
  const bool byte_level = tokenizer.byte_level() != nullptr;
  Object config = byte_level ? Object::parse(files.at(kTokenizerConfigFileName)) : Object::object();
  if (byte_level || options.native) {
    const std::string json = byte_level ? tokenizer.model() : sentencepiece_as_json(tokenizer);
    files[kTokenizerJsonFileName] = marks.add_bos ? tokenizer_json_with_bos(json, tokenizer) : json;
    config["tokenizer_class"] = "PreTrainedTokenizerFast";
    config["model_input_names"] = Object::array({"input_ids", "attention_mask"});
  } else {
    files["tokenization_facet.py"] = python_source("tokenization_facet");
    config["tokenizer_class"] = "FacetTokenizer";
    config["auto_map"]["AutoTokenizer"] = Object::array({"tokenization_facet.FacetTokenizer", nullptr});
  }
  if (!byte_level) config["add_bos_token"] = marks.add_bos;
  const std::string& eos = tokenizer.piece(marks.eos.get<int32_t>());
  config["bos_token"] = tokenizer.piece(tokenizer.bos_id());
  config["eos_token"] = eos;
  config["pad_token"] = eos;
  if (tokenizer.unk_id() >= 0) config["unk_token"] = tokenizer.piece(tokenizer.unk_id());
  config["split_special_tokens"] = options.split_special_tokens;
  config["clean_up_tokenization_spaces"] = false;
  config["model_max_length"] = context;
  config["padding_side"] = "left";
  files[kTokenizerConfigFileName] = config.dump(2) + "\n";
  return files;
}

// The keys of config.json that describe Facet's own architecture.
Object own_config(const ModelToExport& model, const TextMarks& marks) {
  const ModelConfig& shape = model.config.model;
  const Object document_token = shape.document_token ? Object(*shape.document_token) : marks.bos;
  return {{"model_type", "facet"},
          {"architectures", {"FacetForCausalLM"}},
          {"auto_map",
           {{"AutoConfig", "modeling_facet.FacetConfig"},
            {"AutoModel", "modeling_facet.FacetModel"},
            {"AutoModelForCausalLM", "modeling_facet.FacetForCausalLM"}}},
          {"facet", Object::parse(model.config.resolved).at("model")},
          {"facet_layers", layers_of(shape)},
          {"document_token", shape.mask_documents ? document_token : Object()},
          {"vocab_size", shape.vocab_size},
          {"hidden_size", shape.d_model},
          {"num_hidden_layers", shape.n_layers},
          {"tie_word_embeddings", shape.tie_embeddings},
          {"tokenizer_size", model.tokenizer ? Object(model.tokenizer->vocab_size()) : Object()}};
}

// Every file but the model's code and weights.
Files small_files(const ModelToExport& model, const ExportedModel& exported, const ExportOptions& options) {
  const bool native = options.native;
  const TextMarks marks = text_marks_of(model);
  const int64_t context = model.config.train.context;
  Object config = native ? exported.native_config() : own_config(model, marks);
  config.update(Object{{kVersionKey, kExportVersion},
                       {"max_position_embeddings", context},
                       {"bos_token_id", marks.bos},
                       {"eos_token_id", marks.eos},
                       {"dtype", "float32"}});
  if (native) config.update(Object{{"pad_token_id", nullptr}, {"torch_dtype", "float32"}});
  const Object generation{{"bos_token_id", marks.bos}, {"eos_token_id", marks.stops}, {"pad_token_id", marks.eos}};
  Files files = model.tokenizer ? exported_tokenizer(*model.tokenizer, marks, context, options) : Files();
  files[kConfigFile] = config.dump(2) + "\n";
  files["generation_config.json"] = generation.dump(2) + "\n";
  return files;
}

// Returns whether it holds an export.
bool check_export_folder(const std::filesystem::path& folder, bool overwrite) {
  const std::filesystem::path config = folder / kConfigFile;
  const bool marked = is_regular_file(config) && file_size(config) <= kMaxConfigBytes &&
                      read_text_file(config, kMaxConfigBytes).find(kVersionKey) != std::string::npos;
  if (marked || exists(folder / kModelingFile)) {
    if (!overwrite) throw InputError("{} holds an export; name a new folder, or add --overwrite", folder.string());
    check_output_file(config, kVersionKey);
    return true;
  }
  if (is_directory(folder) && !is_empty(folder)) {
    throw InputError("{} holds other files; export to a new or empty folder", folder.string());
  }
  return false;
}

// An earlier export may have had other code, or another tokenizer, which save_pretrained may have added to.
void remove_stale_files(const std::filesystem::path& folder, const Files& files) {
  std::vector<std::string> names{kSentencePieceFileName, kTokenizerJsonFileName, kTokenizerConfigFileName,
                                 "added_tokens.json", "special_tokens_map.json"};
  for (const PythonModule& module : kPythonModules) names.push_back(fmt::format("{}.py", module.name));
  for (const std::string& name : names) {
    if (!files.contains(name)) remove(folder / name);
  }
}

}  // namespace

std::string export_model(const ModelToExport& model, const std::filesystem::path& folder,
                         const ExportOptions& options) {
  const ExportedModel exported(model.config.model, options.native);
  Files files = options.native ? Files() : python_files(model.config.model);
  files.merge(small_files(model, exported, options));
  const bool replacing = check_export_folder(folder, options.overwrite);
  create_folder(folder);
  // This file is written first, so it also marks an export that was interrupted. An earlier one stays whole until
  // the new weights are.
  const std::string mark = options.native ? kConfigFile : kModelingFile;
  if (!replacing) write_file_atomically(folder / mark, files.at(mark));
  exported.write_weights(model.weights, folder / "model.safetensors");
  for (const auto& [name, content] : files) write_file_atomically(folder / name, content);
  remove_stale_files(folder, files);
  return exported.model_class();
}

void export_to_hugging_face(const TrainedModel& model, const std::filesystem::path& folder, bool overwrite) {
  export_model({model.directory, model.config, SafetensorsReader(model.weights.source()), model.tokenizer}, folder,
               {.overwrite = overwrite, .split_special_tokens = true});
}

}  // namespace facet
