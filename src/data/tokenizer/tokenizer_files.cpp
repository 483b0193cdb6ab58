#include "data/internal/tokenizer_files.h"

#include <fstream>
#include <nlohmann/json.hpp>

#include "facet/core/error.h"
#include "facet/core/files.h"
#include "facet/core/format.h"

namespace facet {
namespace {

// Padded with zeros, which are all that a missing file gives.
std::string head_of_file(const std::filesystem::path& file) {
  std::string head(256, '\0');
  std::ifstream(file, std::ios::binary).read(head.data(), std::ssize(head));
  return head;
}

}  // namespace

bool is_json_object(std::string_view content) {
  const size_t first = content.find_first_not_of(" \t\r\n\xef\xbb\xbf");
  return first != std::string_view::npos && content[first] == '{';
}

// Each line is a token in base64, a space and its rank.
bool is_tiktoken_file(std::string_view content) {
  constexpr std::string_view kBase64 = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/=";
  const std::string_view line = content.substr(0, content.find_first_of("\r\n"));
  const size_t space = line.find_first_not_of(kBase64);
  return space != std::string_view::npos && space > 0 && space % 4 == 0 && line[space] == ' ' &&
         space + 1 < line.size() && line.find_first_not_of("0123456789", space + 1) == std::string_view::npos;
}

std::filesystem::path tokenizer_file_in(const std::filesystem::path& folder) {
  std::filesystem::path model = folder / kSentencePieceFileName;
  const std::filesystem::path json = folder / kTokenizerJsonFileName;
  std::error_code ignored;
  if (!exists(json, ignored)) return model;
  return !exists(model, ignored) || is_tiktoken_file(head_of_file(model)) ? json : model;
}

std::filesystem::path find_tokenizer_file(const std::filesystem::path& path) {
  std::error_code ignored;
  if (path.filename() == kSentencePieceFileName && !exists(path, ignored)) return tokenizer_file_in(path.parent_path());
  if (!is_directory(path, ignored)) return path;
  std::filesystem::path file = tokenizer_file_in(path);
  if (!exists(file, ignored)) {
    throw InputError("the folder {} has neither {} nor {}; name one that has, or the file itself{}", path.string(),
                     kSentencePieceFileName, kTokenizerJsonFileName,
                     exists(path / "merges.txt", ignored)
                         ? ". transformers' save_pretrained makes a tokenizer.json of vocab.json and merges.txt"
                         : "");
  }
  return file;
}

std::string read_tokenizer_file(const std::filesystem::path& file) {
  const MappedFile mapped(file);
  if (std::ssize(mapped.bytes()) > Tokenizer::kMaxModelBytes) {
    throw InputError("{} is larger than a tokenizer's limit of {}; name a SentencePiece model or a tokenizer.json",
                     file.string(), human_bytes(Tokenizer::kMaxModelBytes));
  }
  return {reinterpret_cast<const char*>(mapped.bytes().data()), mapped.bytes().size()};
}

const char* file_name_of(const Tokenizer& tokenizer) {
  return tokenizer.byte_level() != nullptr ? kTokenizerJsonFileName : kSentencePieceFileName;
}

bool holds_saved_tokenizer_json(const std::filesystem::path& folder) {
  return head_of_file(folder / kTokenizerConfigFileName).find(kTokenizerConfigVersionKey) != std::string::npos;
}

void write_tokenizer_files(const Tokenizer::Files& files, const std::filesystem::path& folder) {
  for (const auto& [name, content] : files) write_file_atomically(folder / name, content);
}

std::string tokenizer_json_with_bos(const std::string& text, const Tokenizer& tokenizer) {
  using nlohmann::json;
  const std::string& bos = tokenizer.piece(tokenizer.bos_id());
  const auto item = [](const char* kind, const std::string& id) { return json{{kind, {{"id", id}, {"type_id", 0}}}}; };
  const json start = item("SpecialToken", bos);
  json file = json::parse(text);
  json& processor = file["post_processor"] = {{"type", "TemplateProcessing"}};
  processor["single"] = json::array({start, item("Sequence", "A")});
  processor["pair"] = json::array({start, item("Sequence", "A"), start, item("Sequence", "B")});
  processor["special_tokens"][bos] = {
      {"id", bos}, {"ids", json::array({tokenizer.bos_id()})}, {"tokens", json::array({bos})}};
  if (file["decoder"].is_null()) {
    file["decoder"] = {{"type", "ByteLevel"}, {"add_prefix_space", false}, {"trim_offsets", false}};
  }
  return file.dump() + "\n";
}

}  // namespace facet
