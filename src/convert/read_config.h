#pragma once

#include "convert/architectures.h"

namespace facet {

// The names that layer_types gives to layers.
inline constexpr const char* kFullLayer = "full_attention";
inline constexpr const char* kSlidingLayer = "sliding_attention";
inline constexpr const char* kLinearLayer = "linear_attention";

struct TranslatedConfig {
  const Architecture* architecture = nullptr;
  Config config;
};

// A transformers config as Facet's. Throws InputError, which names `source` and the key at fault.
TranslatedConfig translate_config(const Json& theirs, const std::string& source);

// A dotted key of Facet's.
Json::json_pointer pointer_to(std::string key);

}  // namespace facet
