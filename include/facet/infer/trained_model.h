#pragma once

#include <filesystem>

#include "facet/config/config.h"
#include "facet/core/safetensors.h"
#include "facet/data/tokenizer.h"
#include "facet/train/checkpoint.h"

namespace facet {

struct ModelSource {
  std::string checkpoint;  // A checkpoint, or a run folder for its newest one.
  std::string tokenizer;   // Empty for the checkpoint's own.
  std::vector<std::string> overrides;
};

// Device and precision are `auto` unless overridden, whatever the checkpoint trained with.
Config config_for_inference(const Checkpoint& checkpoint, const std::vector<std::string>& overrides);

// What inference on text needs of a checkpoint.
struct TrainedModel {
  std::filesystem::path directory;
  Config config;
  SafetensorsReader weights;
  Tokenizer tokenizer;
};

// Verifies the files and that they fit each other. Throws InputError.
TrainedModel open_trained_model(const ModelSource& source);

// The same, when source.checkpoint is already open and verified.
TrainedModel open_trained_model(const ModelSource& source, const Checkpoint& checkpoint);

// Writes a folder that transformers loads with trust_remote_code. It must be new or empty or, with `overwrite`, an
// earlier export.
void export_to_hugging_face(const TrainedModel& model, const std::filesystem::path& folder, bool overwrite);

}  // namespace facet
