// A SentencePiece model in the format of the tokenizers library, and back.

#include <algorithm>
#include <nlohmann/json.hpp>
#include <set>
#include <unordered_map>

#include "data/internal/tokenizer_files.h"
#include "data/tokenizer/model_traits.h"
#include "facet/core/error.h"

namespace facet {
namespace {

constexpr const char* kMarkOfSpace = "\xe2\x96\x81";

std::string in_base64(std::string_view bytes) {
  constexpr std::string_view kDigits = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
  std::string text;
  for (size_t at = 0; at < bytes.size(); at += 3) {
    const std::string_view group = bytes.substr(at, 3);
    uint32_t bits = 0;
    for (size_t i = 0; i < 3; ++i) bits = bits << 8 | (i < group.size() ? static_cast<unsigned char>(group[i]) : 0U);
    for (size_t i = 0; i < 4; ++i) text += i <= group.size() ? kDigits[bits >> (18 - 6 * i) & 63] : '=';
  }
  return text;
}

nlohmann::json replacing(const char* kind, const char* pattern, const char* content) {
  return {{"type", "Replace"}, {"pattern", {{kind, pattern}}}, {"content", content}};
}

nlohmann::json normalizer_of(const ModelTraits& traits) {
  nlohmann::json steps = nlohmann::json::array();
  if (traits.rewrites_characters) {
    steps.push_back({{"type", "Precompiled"}, {"precompiled_charsmap", in_base64(traits.character_map)}});
  }
  if (traits.removes_extra_whitespace) steps.push_back(replacing("Regex", R"(\A +| +\z|(?<= ) +)", ""));
  if (traits.adds_dummy_prefix) steps.push_back({{"type", "Prepend"}, {"prepend", kMarkOfSpace}});
  steps.push_back(replacing("String", " ", kMarkOfSpace));
  return {{"type", "Sequence"}, {"normalizers", steps}};
}

nlohmann::json decoder_of(const ModelTraits& traits) {
  nlohmann::json steps = nlohmann::json::array({replacing("String", kMarkOfSpace, " ")});
  for (const char* type : {"ByteFallback", "Fuse"}) steps.push_back({{"type", type}});
  if (traits.adds_dummy_prefix) steps.push_back({{"type", "Strip"}, {"content", " "}, {"start", 1}, {"stop", 0}});
  return {{"type", "Sequence"}, {"decoders", steps}};
}

bool is_text_piece(const Tokenizer& tokenizer, int32_t id) {
  return !tokenizer.is_control(id) && !tokenizer.is_byte(id) && id != tokenizer.unk_id();
}

// SentencePiece joins whichever neighbours spell the piece with the best score, so every split of a piece is a merge.
nlohmann::json bpe_model_of(const Tokenizer& tokenizer) {
  nlohmann::json model{{"type", "BPE"}, {"unk_token", tokenizer.piece(tokenizer.unk_id())}, {"fuse_unk", true}};
  std::unordered_map<std::string_view, int32_t> known;
  std::vector<int32_t> ranked;
  for (int32_t id = 0; id < tokenizer.vocab_size(); ++id) {
    model["vocab"][tokenizer.piece(id)] = id;
    if (!is_text_piece(tokenizer, id)) continue;
    known.emplace(tokenizer.piece(id), id);
    ranked.push_back(id);
  }
  // Among equal scores, as Llama 2's runs of spaces have, it takes the leftmost pair, and so grows the longer piece.
  std::ranges::stable_sort(ranked, std::greater{},
                           [&](int32_t id) { return std::pair(tokenizer.score(id), tokenizer.piece(id).size()); });
  nlohmann::json& merges = model["merges"] = nlohmann::json::array();
  for (const int32_t id : ranked) {
    const std::string_view piece = tokenizer.piece(id);
    for (size_t cut = piece.size() - 1; cut > 0; --cut) {
      if (known.contains(piece.substr(0, cut)) && known.contains(piece.substr(cut))) {
        merges.push_back(nlohmann::json::array({piece.substr(0, cut), piece.substr(cut)}));
      }
    }
  }
  return model;
}

nlohmann::json unigram_model_of(const Tokenizer& tokenizer) {
  constexpr float kNeverFromText = -1e4F;
  nlohmann::json model{{"type", "Unigram"}, {"unk_id", tokenizer.unk_id()}};
  for (int32_t id = 0; id < tokenizer.vocab_size(); ++id) {
    const float score = is_text_piece(tokenizer, id) ? tokenizer.score(id) : kNeverFromText;
    model["vocab"].push_back(nlohmann::json::array({tokenizer.piece(id), score}));
  }
  return model;
}

// Whether a tokenizer.json puts a space before a text. Nothing if it does more to the text than mark its spaces.
std::optional<bool> dummy_prefix_of(const nlohmann::json& file) {
  const nlohmann::json& normalizer = file.at("normalizer");
  const nlohmann::json& split = file.at("pre_tokenizer");
  for (const bool prefix : {true, false}) {
    if (split.is_null() &&
        normalizer == normalizer_of({.adds_dummy_prefix = prefix, .removes_extra_whitespace = false})) {
      return prefix;
    }
  }
  if (!normalizer.is_null() || split.at("type") != "Metaspace" || split.at("split") != false) return std::nullopt;
  if (split.at("replacement") != kMarkOfSpace) return std::nullopt;
  return split.at("prepend_scheme") != "never";
}

// By id, and without scores. Empty if the ids have gaps.
std::vector<ModelPiece> pieces_in(const nlohmann::json& file) {
  std::map<int64_t, ModelPiece> by_id;
  for (const auto& entry : file.at("model").at("vocab").items()) {
    const std::string& text = entry.key();
    const bool byte = text.size() == 6 && text.starts_with("<0x") && text.ends_with('>');
    by_id[entry.value().get<int64_t>()] = {text, byte ? PieceType::kByte : PieceType::kNormal};
  }
  for (const nlohmann::json& token : file.at("added_tokens")) {
    by_id[token.at("id").get<int64_t>()] = {token.at("content").get<std::string>(), token.at("special") == true
                                                                                        ? PieceType::kControl
                                                                                        : PieceType::kUserDefined};
  }
  std::vector<ModelPiece> pieces;
  for (auto& [id, piece] : by_id) {
    if (id != std::ssize(pieces)) return {};
    if (piece.text == "<unk>") piece.type = PieceType::kUnknown;
    pieces.push_back(std::move(piece));
  }
  return pieces;
}

// Scores each piece by its first merge. Fails if a piece has a split that is no merge, as SentencePiece would join it.
bool score_by_merges(const nlohmann::json& merges, std::vector<ModelPiece>& pieces) {
  std::set<std::string> pairs;
  std::unordered_map<std::string, size_t> ranks;
  for (const nlohmann::json& merge : merges) {
    std::string pair = merge.is_string() ? merge.get<std::string>()
                                         : merge.at(0).get<std::string>() + " " + merge.at(1).get<std::string>();
    pairs.insert(pair);
    std::erase(pair, ' ');
    ranks.emplace(pair, ranks.size());
  }
  std::set<std::string_view> known;
  for (const ModelPiece& piece : pieces) {
    if (piece.type == PieceType::kNormal) known.insert(piece.text);
  }
  for (ModelPiece& piece : pieces) {
    if (piece.type != PieceType::kNormal) continue;
    const auto rank = ranks.find(piece.text);
    piece.score = -static_cast<float>(rank == ranks.end() ? ranks.size() : rank->second);
    for (size_t cut = 1; cut < piece.text.size(); ++cut) {
      const std::string_view left = std::string_view(piece.text).substr(0, cut);
      const std::string_view right = std::string_view(piece.text).substr(cut);
      if (known.contains(left) && known.contains(right) && !pairs.contains(fmt::format("{} {}", left, right))) {
        return false;
      }
    }
  }
  return true;
}

}  // namespace

std::optional<std::string> sentencepiece_from_json(const std::string& text) try {
  // Parsing a large byte-level file to find that out would take longer than the rest of an import.
  if (text.find("\"<0x0A>\"") == std::string::npos) return std::nullopt;
  const auto file = nlohmann::json::parse(text);
  const nlohmann::json& model = file.at("model");
  if (model.at("type") != "BPE" || model.at("byte_fallback") != true) return std::nullopt;
  const std::optional<bool> prefix = dummy_prefix_of(file);
  std::vector<ModelPiece> pieces = pieces_in(file);
  if (!prefix || pieces.empty() || !score_by_merges(model.at("merges"), pieces)) return std::nullopt;
  return plain_bpe_model(pieces, *prefix);
} catch (const nlohmann::json::exception&) {
  return std::nullopt;
}

std::string sentencepiece_as_json(const Tokenizer& tokenizer) try {
  const ModelTraits traits = read_model_traits(tokenizer);
  if ((!traits.bpe && !traits.unigram) || traits.whitespace_as_suffix || !traits.escapes_whitespace) {
    throw InputError(
        "a tokenizer.json can hold only a BPE or unigram SentencePiece model that marks spaces before words; leave "
        "out --native");
  }
  nlohmann::json file{{"version", "1.0"}, {"normalizer", normalizer_of(traits)}, {"decoder", decoder_of(traits)}};
  for (const char* key : {"truncation", "padding", "pre_tokenizer", "post_processor"}) file[key] = nullptr;
  nlohmann::json& model = file["model"] = traits.bpe ? bpe_model_of(tokenizer) : unigram_model_of(tokenizer);
  model["byte_fallback"] = false;
  for (int32_t id = 0; id < tokenizer.vocab_size(); ++id) {
    const bool special = tokenizer.is_control(id) || id == tokenizer.unk_id();
    if (tokenizer.is_byte(id)) model["byte_fallback"] = true;
    if (!special && !std::ranges::binary_search(traits.user_pieces, id)) continue;
    nlohmann::json token{{"id", id}, {"content", tokenizer.piece(id)}, {"special", special}};
    for (const char* key : {"single_word", "lstrip", "rstrip", "normalized"}) token[key] = false;
    file["added_tokens"].push_back(token);
  }
  return file.dump() + "\n";
} catch (const nlohmann::json::type_error&) {
  throw InputError("the tokenizer has a piece that is not UTF-8, which no tokenizer.json can hold; leave out --native");
}

}  // namespace facet
