#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <string_view>

#include "facet/data/tokenizer.h"

namespace facet {

inline constexpr const char* kSentencePieceFileName = "tokenizer.model";
inline constexpr const char* kTokenizerJsonFileName = "tokenizer.json";
inline constexpr const char* kTokenizerConfigFileName = "tokenizer_config.json";
inline constexpr const char* kTokenizerConfigVersionKey = "facet_tokenizer_version";

// The tokenizer of a folder: its tokenizer.model, unless that is missing or tiktoken's and there is a tokenizer.json.
// The file need not exist.
std::filesystem::path tokenizer_file_in(const std::filesystem::path& folder);

// The file that a user means by `path`, which may be a folder. A missing tokenizer.model gives way to the
// tokenizer.json beside it, so that a config can name a data folder's tokenizer before its kind is known. Throws
// InputError for a folder with neither.
std::filesystem::path find_tokenizer_file(const std::filesystem::path& path);

// Throws InputError.
std::string read_tokenizer_file(const std::filesystem::path& file);

bool is_json_object(std::string_view content);
bool is_tiktoken_file(std::string_view content);

// Where write_tokenizer_files() puts Tokenizer::model().
const char* file_name_of(const Tokenizer& tokenizer);

// Whether the folder's tokenizer.json came with a tokenizer_config.json that Facet wrote.
bool holds_saved_tokenizer_json(const std::filesystem::path& folder);

void write_tokenizer_files(const Tokenizer::Files& files, const std::filesystem::path& folder);

// A SentencePiece model as a tokenizer.json, which adds no BOS. Throws InputError if that format cannot hold it.
std::string sentencepiece_as_json(const Tokenizer& tokenizer);

// The reverse, for BPE with byte fallback like Llama 2's, of which transformers 5 saves only the tokenizer.json.
// Nothing for a file of any other kind.
std::optional<std::string> sentencepiece_from_json(const std::string& text);

// The tokenizer's tokenizer.json, changed to put bos_id() before each text and nothing after it.
std::string tokenizer_json_with_bos(const std::string& text, const Tokenizer& tokenizer);

}  // namespace facet
