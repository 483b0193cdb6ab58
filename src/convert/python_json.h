#pragma once

#include <filesystem>

#include "config/internal/document.h"

namespace facet {

// A JSON object as Python writes it. Infinity and NaN read as transformers 5 spells them: {"__float__": "Infinity"}.
// Throws InputError, which starts with `source`.
Json parse_python_json(std::string_view text, const std::string& source);

// The same from a file. A missing one gives an empty object.
Json read_python_json(const std::filesystem::path& path);

// Null if `object` is no object, or lacks the key.
const Json& member(const Json& object, const std::string& key);

}  // namespace facet
