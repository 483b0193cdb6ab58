// The input is a transformers model's config.json.

#include "convert/python_json.h"
#include "convert/read_config.h"
#include "facet/core/error.h"
#include "facet/model/mixer.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace facet;
  std::string resolved;
  try {
    resolved = translate_config(parse_python_json(std::string(data, data + size), "fuzz"), "fuzz").config.resolved;
  } catch (const InputError&) {
    return 0;
  }
  // The checkpoint's config must load.
  parse_config(resolved, "resolved", {}, mixer_kinds());
  return 0;
}
