#include "data/tokenizer/model_traits.h"

namespace facet {
namespace {

// One field of a protocol buffer. SentencePiece installs no header for its messages, and has already checked these.
struct WireField {
  uint64_t number = 0;
  uint64_t value = 0;
  std::string_view bytes;
};

uint64_t take_varint(std::string_view& message) {
  uint64_t value = 0;
  for (int shift = 0; shift < 64 && !message.empty(); shift += 7) {
    const auto byte = static_cast<unsigned char>(message.front());
    message.remove_prefix(1);
    value |= uint64_t{byte & 0x7fU} << shift;
    if (byte < 0x80) break;
  }
  return value;
}

template <class Visit>
void for_each_field(std::string_view message, Visit visit) {
  enum WireType { kVarint = 0, kFixed64 = 1, kSized = 2, kFixed32 = 5 };
  while (!message.empty()) {
    const uint64_t tag = take_varint(message);
    const uint64_t type = tag & 7;
    const uint64_t value = type == kVarint || type == kSized ? take_varint(message) : 0;
    const uint64_t length = type == kSized ? value : type == kFixed64 ? 8 : type == kFixed32 ? 4 : 0;
    const std::string_view bytes = message.substr(0, length);
    message.remove_prefix(bytes.size());
    visit(WireField{tag >> 3, value, bytes});
  }
}

std::string varint_pair(uint64_t tag, uint64_t number) {
  std::string field;
  for (uint64_t value : {tag, number}) {
    for (; value >= 0x80; value >>= 7) field += static_cast<char>(value | 0x80U);
    field += static_cast<char>(value);
  }
  return field;
}

std::string number_field(uint64_t number, uint64_t value) { return varint_pair(number << 3, value); }

std::string sized_field(uint64_t number, std::string_view bytes) {
  return varint_pair(number << 3 | 2, bytes.size()).append(bytes);
}

std::string float_field(uint64_t number, float value) {
  return static_cast<char>(number << 3 | 5) + std::string(reinterpret_cast<const char*>(&value), sizeof value);
}

// The numbers here and of the fields below are those of sentencepiece_model.proto.
enum ModelSection { kPiece = 1, kTrainer = 2, kNormalizer = 3 };
constexpr uint64_t kUnigramModel = 1;
constexpr uint64_t kBpeModel = 2;

}  // namespace

// A message that comes again is merged into the first. This one is trainer_spec.bos_piece.
std::string naming_bos(std::string_view piece) { return sized_field(2, sized_field(46, piece)); }

std::string plain_bpe_model(std::span<const ModelPiece> pieces, bool adds_dummy_prefix) {
  constexpr uint64_t kByteFallback = 35;
  std::string model;
  for (const auto& [text, type, score] : pieces) {
    model += sized_field(kPiece,
                         sized_field(1, text) + float_field(2, score) + number_field(3, static_cast<uint64_t>(type)));
  }
  return model + sized_field(kTrainer, number_field(3, kBpeModel) + number_field(kByteFallback, 1)) +
         sized_field(kNormalizer, number_field(3, adds_dummy_prefix ? 1 : 0) + number_field(4, 0));
}

ModelTraits read_model_traits(const Tokenizer& tokenizer) {
  constexpr auto kUserDefined = static_cast<uint64_t>(PieceType::kUserDefined);
  constexpr auto kUnused = static_cast<uint64_t>(PieceType::kUnused);
  ModelTraits traits;
  int32_t id = 0;
  for_each_field(tokenizer.model(), [&](const WireField& section) {
    for_each_field(section.bytes, [&](const WireField& field) {
      const auto is = [&](uint64_t owner, uint64_t number) {
        return section.number == owner && field.number == number;
      };
      if (is(kPiece, 3) && (field.value == kUserDefined || field.value == kUnused)) {
        traits.has_user_or_unused_pieces = true;
      }
      if (is(kPiece, 3) && field.value == kUserDefined) traits.user_pieces.push_back(id);
      if (is(kTrainer, 3)) traits.unigram = field.value == kUnigramModel;
      if (is(kTrainer, 3)) traits.bpe = field.value == kBpeModel;
      if (is(kTrainer, 24)) traits.whitespace_as_suffix = field.value != 0;
      if (is(kNormalizer, 2)) traits.rewrites_characters = !field.bytes.empty();
      if (is(kNormalizer, 2)) traits.character_map = field.bytes;
      if (is(kNormalizer, 3)) traits.adds_dummy_prefix = field.value != 0;
      if (is(kNormalizer, 4)) traits.removes_extra_whitespace = field.value != 0;
      if (is(kNormalizer, 5)) traits.escapes_whitespace = field.value != 0;
    });
    if (section.number == kPiece) ++id;
  });
  return traits;
}

}  // namespace facet
