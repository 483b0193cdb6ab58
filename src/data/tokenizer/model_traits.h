#pragma once

#include "facet/data/tokenizer.h"

namespace facet {

// What SentencePiece's public interface does not tell about a model. The defaults are those of its file format.
struct ModelTraits {
  bool bpe = false;
  bool unigram = true;
  bool rewrites_characters = false;
  bool adds_dummy_prefix = true;
  bool removes_extra_whitespace = true;
  bool escapes_whitespace = true;
  bool whitespace_as_suffix = false;
  bool has_user_or_unused_pieces = false;
  std::vector<int32_t> user_pieces;  // Their ids, in order.
  std::string_view character_map;    // In the tokenizer's memory.
};

ModelTraits read_model_traits(const Tokenizer& tokenizer);

// The numbers are those of the file format.
enum class PieceType { kNormal = 1, kUnknown = 2, kControl = 3, kUserDefined = 4, kUnused = 5, kByte = 6 };

struct ModelPiece {
  std::string text;
  PieceType type = PieceType::kNormal;
  float score = 0;
};

// The file of a BPE model with byte fallback that leaves characters and whitespace as they are.
std::string plain_bpe_model(std::span<const ModelPiece> pieces, bool adds_dummy_prefix);

// Appended to a model, these bytes make `piece` its BOS.
std::string naming_bos(std::string_view piece);

}  // namespace facet
