#include "convert/internal/import_record.h"

#include <optional>

#include "convert/python_json.h"
#include "facet/core/error.h"
#include "facet/core/files.h"

namespace facet {
namespace {

constexpr int kImportVersion = 1;

bool puts_token_first(const nlohmann::json& processor) {
  const auto list = [&](const char* key) {
    return processor.contains(key) && processor[key].is_array() ? processor[key] : nlohmann::json::array();
  };
  const nlohmann::json single = list("single");
  return processor.contains("cls") || (!single.empty() && single[0].contains("SpecialToken")) ||
         std::ranges::any_of(list("processors"), puts_token_first);
}

// Whether a tokenizer, a folder or one file, adds BOS. Nothing if it does not say. As in transformers 5, a
// tokenizer.json decides, and add_bos_token only without one.
std::optional<bool> tokenizer_adds_bos(const std::filesystem::path& path) {
  std::error_code ignored;
  const bool has_siblings = path.filename() == "tokenizer.model" && !is_directory(path, ignored);
  const std::filesystem::path folder = has_siblings ? absolute(path).parent_path() : path;
  if (exists(folder / kImportFileName, ignored)) return ImportRecord::of_checkpoint(folder).add_bos;
  const std::filesystem::path json_file = is_directory(folder, ignored) ? folder / "tokenizer.json" : path;
  if (is_regular_file(json_file, ignored)) {
    const MappedFile file(json_file);
    const auto* text = reinterpret_cast<const char*>(file.bytes().data());
    const auto keep = [](int depth, nlohmann::json::parse_event_t event, const nlohmann::json& value) {
      return depth == 1 && event == nlohmann::json::parse_event_t::key ? value == "post_processor"
                                                                       : depth < kMaxConfigNesting;
    };
    const auto json = nlohmann::json::parse(text, text + file.bytes().size(), keep, false);
    if (json.is_object()) return json.contains("post_processor") && puts_token_first(json["post_processor"]);
  }
  const Json config = read_python_json(folder / "tokenizer_config.json");
  if (const Json& given = member(config, "add_bos_token"); given.is_boolean()) return given.get<bool>();
  // Where our own tokenizer class saves it.
  if (const Json& both = member(config, "adds_bos_and_eos"); both.is_array() && !both.empty()) return both[0] == true;
  return exists(folder / "merges.txt", ignored) ? std::optional(false) : std::nullopt;
}

std::vector<int32_t> stop_ids_of(const std::filesystem::path& folder) {
  const Json generation = read_python_json(folder / "generation_config.json");
  const Json config = read_python_json(folder / "config.json");
  std::vector<int32_t> ids;
  for (const Json* settings : {&generation, &config, &member(config, "text_config")}) {
    // A single number iterates as a list of one.
    for (const Json& id : member(*settings, "eos_token_id")) {
      if (id.is_number_unsigned() && id <= INT32_MAX) ids.push_back(id.get<int32_t>());
    }
    if (!ids.empty()) break;
  }
  return ids;
}

}  // namespace

ImportRecord ImportRecord::of_checkpoint(const std::filesystem::path& directory) {
  const std::filesystem::path path = directory / kImportFileName;
  if (!exists(path)) return {};
  const Json json = read_python_json(path);
  try {
    if (const auto version = json.at("version").get<int64_t>(); version > kImportVersion) {
      throw InputError("{} has format version {}, and this build reads up to {}; use a newer Facet", path.string(),
                       version, kImportVersion);
    }
    return {json.at("folder").get<std::string>(), json.at("model_type").get<std::string>(),
            json.at("add_bos").get<bool>(), json.at("stop_ids").get<std::vector<int32_t>>()};
  } catch (const Json::exception&) {
    throw InputError("{} is damaged; import the model again", path.string());
  }
}

ImportRecord ImportRecord::of_model(const std::filesystem::path& folder, const std::string& model_type,
                                    const std::filesystem::path& tokenizer) {
  std::optional<bool> add_bos = tokenizer_adds_bos(folder);
  if (!add_bos && !tokenizer.empty()) add_bos = tokenizer_adds_bos(tokenizer);
  return {canonical(folder).string(), model_type, add_bos.value_or(true), stop_ids_of(folder)};
}

void ImportRecord::write(const std::filesystem::path& directory) const {
  const Json json{{"version", kImportVersion},
                  {"folder", folder},
                  {"model_type", model_type},
                  {"add_bos", add_bos},
                  {"stop_ids", stop_ids}};
  write_file_atomically(directory / kImportFileName, json.dump(2, ' ', false, Json::error_handler_t::replace) + "\n");
}

}  // namespace facet
