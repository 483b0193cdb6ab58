#pragma once

#include <cstdint>
#include <filesystem>
#include <string>
#include <vector>

namespace facet {

inline constexpr const char* kImportFileName = "import.json";

// Where an imported checkpoint is from, and how its model takes text. The defaults are a trained checkpoint's.
struct ImportRecord {
  std::string folder;  // Empty unless it was imported.
  std::string model_type;
  bool add_bos = true;                 // Whether its tokenizer puts BOS before a text.
  std::vector<int32_t> stop_ids = {};  // What ends a generation, if its folder said.

  // These throw InputError.
  static ImportRecord of_checkpoint(const std::filesystem::path& directory);
  // `tokenizer`, which may be empty, decides on BOS if the folder has none that does.
  static ImportRecord of_model(const std::filesystem::path& folder, const std::string& model_type,
                               const std::filesystem::path& tokenizer);

  void write(const std::filesystem::path& directory) const;
};

}  // namespace facet
