#include "facet/infer/trained_model.h"

#include "facet/core/error.h"
#include "facet/model/model.h"
#include "facet/train/checkpoint.h"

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
  if (source.tokenizer.empty() && !exists(checkpoint.tokenizer_file())) {
    throw InputError("{} has no tokenizer, as its run had no data.tokenizer; give --tokenizer MODEL",
                     checkpoint.directory.string());
  }
  const std::filesystem::path tokenizer =
      source.tokenizer.empty() ? checkpoint.tokenizer_file().string() : source.tokenizer;
  TrainedModel model{checkpoint.directory, config_for_inference(checkpoint, source.overrides),
                     SafetensorsReader(checkpoint.weights_file()), Tokenizer(tokenizer)};
  if (exists(checkpoint.tokenizer_file()) &&
      Tokenizer(checkpoint.tokenizer_file()).model() != model.tokenizer.model()) {
    throw InputError("{} is not the tokenizer that {} was trained with; leave out --tokenizer", tokenizer.string(),
                     checkpoint.directory.string());
  }
  if (model.tokenizer.vocab_size() > model.config.model.vocab_size) {
    throw InputError("{} has {} pieces, but the model's vocabulary is {}; give the tokenizer that it was trained with",
                     tokenizer.string(), model.tokenizer.vocab_size(), model.config.model.vocab_size);
  }
  ModelConfig& shape = model.config.model;
  if (shape.mask_documents && !shape.document_token) shape.document_token = model.tokenizer.bos_id();
  check_weights(Model(model.config.model).parameters(), model.weights);
  return model;
}

}  // namespace facet
