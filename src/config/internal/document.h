#pragma once

#include <filesystem>
#include <map>
#include <nlohmann/json.hpp>
#include <string>
#include <vector>

#include "facet/config/config.h"
#include "facet/config/section.h"

namespace facet {

using Json = nlohmann::ordered_json;

// A config's JSON, merged from its files and overrides, and where each key came from.
class ConfigDocument {
 public:
  // Looks in `folder`, then among the shipped configs.
  static ConfigDocument from_file(const std::string& name, const std::filesystem::path& folder = {});
  static ConfigDocument from_text(const std::string& text, const std::string& source);

  void apply_override(const std::string& assignment);

  // Merges in `layer`, which is the part of `other` whose dotted keys start with `prefix`.
  void overlay(const Json& layer, const ConfigDocument& other, const std::string& prefix);

  const Json& root() const { return root_; }
  const std::string& source() const { return source_; }

  // The file or flag that set a dotted key, or the top file for a key left at its default.
  const std::string& origin(const std::string& key) const;

 private:
  void merge_file(const std::filesystem::path& path, std::vector<std::filesystem::path>& chain);
  void merge(Json& into, const Json& layer, const std::string& prefix, const std::string& source);

  Json root_ = Json::object();
  std::string source_;
  std::map<std::string, std::string> origins_;
};

struct Section::State {
  using Path = std::vector<std::string>;

  const ConfigDocument& document;
  Json resolved = Json::object();
  // Sections that take the keys they lack from another.
  std::map<Path, Path> bases;
  // Keys whose values came from other keys.
  std::vector<std::pair<Path, std::string>> derived;

  const Json* given(const Path& path, const std::string& key) const;

  // Call these after all reading.
  void refuse_unknown_keys() const;
  void drop_derived_keys();
};

Config read_config(ConfigDocument document, const std::vector<std::string>& overrides, const MixerKinds& kinds);

// A value as it appears in a message.
std::string show_json(const Json& value);

}  // namespace facet
