#pragma once

#include <filesystem>

namespace facet {

// Writes a transformers model's folder as a checkpoint, whole or not at all. `out` must be new or empty or, with
// `overwrite`, an earlier import. Throws InputError.
void import_from_hugging_face(const std::filesystem::path& folder, const std::filesystem::path& out, bool overwrite);

}  // namespace facet
