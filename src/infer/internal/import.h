#pragma once

#include <filesystem>

#include "facet/train/checkpoint.h"

namespace facet {

struct ImportRequest {
  std::string folder;
  std::string out;        // New or empty or, with `overwrite`, an earlier import.
  std::string tokenizer;  // Empty for the folder's own, if Facet can use it.
  bool overwrite = false;
};

// Writes a transformers model's folder as a checkpoint. Throws InputError.
Checkpoint import_from_hugging_face(const ImportRequest& request);

}  // namespace facet
