#pragma once

#include <optional>

#include "facet/infer/trained_model.h"

namespace facet {

// A TrainedModel whose tokenizer may be missing.
struct ModelToExport {
  std::filesystem::path directory;
  Config config;
  SafetensorsReader weights;
  std::optional<Tokenizer> tokenizer;
};

// Verifies the files and that they fit each other. Throws InputError.
ModelToExport open_model_to_export(const ModelSource& source);

struct ExportOptions {
  bool native = false;  // As one of transformers' own architectures, with no code.
  bool overwrite = false;
  bool split_special_tokens = false;  // Whether text that spells one stays text, as in training.
};

// As export_to_hugging_face(). Returns the class that transformers will load.
std::string export_model(const ModelToExport& model, const std::filesystem::path& folder, const ExportOptions& options);

}  // namespace facet
