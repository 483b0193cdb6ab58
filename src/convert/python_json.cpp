#include "convert/python_json.h"

#include "facet/core/error.h"
#include "facet/core/text.h"

namespace facet {
namespace {

constexpr int64_t kMaxPythonJsonBytes = 16 << 20;

std::string with_floats_quoted(std::string_view text) {
  std::string quoted;
  bool in_string = false;
  while (!text.empty()) {
    size_t length = in_string && text[0] == '\\' ? 2 : 1;
    if (text[0] == '"') in_string = !in_string;
    for (const std::string_view word : {"Infinity", "-Infinity", "NaN"}) {
      if (!in_string && text.starts_with(word)) length = word.size();
    }
    const std::string_view piece = text.substr(0, length);
    quoted += length > 2 ? fmt::format(R"({{"__float__": "{}"}})", piece) : std::string(piece);
    text.remove_prefix(piece.size());
  }
  return quoted;
}

}  // namespace

Json parse_python_json(std::string_view text, const std::string& source) try {
  const auto limit_depth = [&](int depth, Json::parse_event_t, const Json&) {
    if (depth > kMaxConfigNesting) throw InputError("{} nests over {} deep; restore it", source, kMaxConfigNesting);
    return true;
  };
  Json object = Json::parse(with_floats_quoted(text), limit_depth);
  if (!object.is_object()) throw InputError("{} is not a JSON object; restore it", source);
  return object;
} catch (const Json::exception& error) {
  throw InputError("{} is not valid JSON; restore it: {:.200}", source, error.what());
}

Json read_python_json(const std::filesystem::path& path) {
  if (std::error_code ignored; !exists(symlink_status(path, ignored))) return Json::object();
  return parse_python_json(read_text_file(path, kMaxPythonJsonBytes), path.string());
}

const Json& member(const Json& object, const std::string& key) {
  static const Json kAbsent;
  return object.contains(key) ? object.at(key) : kAbsent;
}

}  // namespace facet
