#include "facet/infer/trained_model.h"

#include "convert/internal/import_record.h"
#include "data/internal/document_token.h"
#include "data/internal/tokenizer_files.h"
#include "facet/core/error.h"
#include "facet/model/model.h"
#include "facet/train/checkpoint.h"
#include "infer/internal/export.h"

namespace facet {

Config config_for_inference(const Checkpoint& checkpoint, const std::vector<std::string>& overrides) {
  std::vector<std::string> all{"train.device=auto", "train.precision=auto"};
  all.insert(all.end(), overrides.begin(), overrides.end());
  return checkpoint.load_config(all);
}

TrainedModel open_trained_model(const ModelSource& source) {
  return open_trained_model(source, open_checkpoint(source.checkpoint));
}

TrainedModel open_trained_model(const ModelSource& source, const Checkpoint& checkpoint) {
  const Config config = config_for_inference(checkpoint, source.overrides);
  const bool has_own =
      exists(checkpoint.tokenizer_file()) &&
      (source.tokenizer.empty() || is_usable_tokenizer(checkpoint.tokenizer_file(), checkpoint.load_config().model));
  if (source.tokenizer.empty() && !has_own) {
    const bool imported = exists(checkpoint.directory / kImportFileName);
    throw InputError("{} has no tokenizer, as {}; give --tokenizer MODEL", checkpoint.directory.string(),
                     imported ? "it was imported without one" : "its run had no data.tokenizer");
  }
  const std::filesystem::path tokenizer = has_own ? checkpoint.tokenizer_file() : find_tokenizer_file(source.tokenizer);
  if (has_own && !source.tokenizer.empty() &&
      read_tokenizer_file(find_tokenizer_file(source.tokenizer)) != read_tokenizer_file(tokenizer)) {
    throw InputError("{} is not the tokenizer that {} was trained with; leave out --tokenizer", source.tokenizer,
                     checkpoint.directory.string());
  }
  const Tokenizer::DocumentToken choice{.id = has_own ? -1 : config.model.document_token.value_or(-1),
                                        .option = "--set data.document_token=ID"};
  TrainedModel model{checkpoint.directory, config, SafetensorsReader(checkpoint.weights_file()),
                     Tokenizer(tokenizer, choice)};
  if (model.tokenizer.vocab_size() > model.config.model.vocab_size) {
    throw InputError("{} has {} pieces, but the model's vocabulary is {}; give --tokenizer the one that made its data",
                     tokenizer.string(), model.tokenizer.vocab_size(), model.config.model.vocab_size);
  }
  ModelConfig& shape = model.config.model;
  if (shape.mask_documents && !shape.document_token) shape.document_token = model.tokenizer.bos_id();
  check_weights(Model(model.config.model).parameters(), model.weights);
  return model;
}

ModelToExport open_model_to_export(const ModelSource& source) {
  const Checkpoint checkpoint = open_checkpoint(source.checkpoint);
  if (!source.tokenizer.empty() || exists(checkpoint.tokenizer_file())) {
    TrainedModel model = open_trained_model(source, checkpoint);
    return {model.directory, model.config, std::move(model.weights), model.tokenizer};
  }
  ModelToExport model{checkpoint.directory, with_document_token(config_for_inference(checkpoint, source.overrides)),
                      SafetensorsReader(checkpoint.weights_file())};
  check_weights(Model(model.config.model).parameters(), model.weights);
  return model;
}

}  // namespace facet
