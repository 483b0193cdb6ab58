#include <sentencepiece_trainer.h>

#include <algorithm>
#include <unordered_map>
#include <utility>

#include "facet/core/error.h"
#include "facet/core/text.h"
#include "facet/data/tokenizer.h"

namespace facet {
namespace {

// Training time grows with the text, and this much for each piece shows even the last merge many times.
constexpr int64_t kTrainingBytesPerPiece = 1024;

// SentencePiece's own class before 0.2.2, and Abseil's since.
using Status = decltype(std::declval<sentencepiece::SentenceIterator>().status());

// One in `stride` of the texts' lines. A long line counts as several, as SentencePiece ignores one over 4,192 bytes.
class TrainingLines : public sentencepiece::SentenceIterator {
 public:
  TrainingLines(std::span<const std::string_view> texts, int64_t stride) : texts_(texts), stride_(stride) { advance(); }

  bool done() const override { return line_.empty(); }
  void Next() override {
    for (int64_t i = 0; i < stride_; ++i) advance();
  }
  const std::string& value() const override { return line_; }
  Status status() const override { return {}; }

 private:
  void advance() {
    constexpr size_t kMaxLineBytes = 4096;
    line_.clear();
    while (line_.empty() && !(rest_.empty() && texts_.empty())) {
      if (rest_.empty()) {
        rest_ = texts_.front();
        texts_ = texts_.subspan(1);
      }
      const std::string_view window = rest_.substr(0, kMaxLineBytes);
      size_t length = std::min(window.find_first_of("\r\n"), window.size());
      while (length > 1 && length < rest_.size() && is_utf8_continuation(rest_[length])) --length;
      line_ = rest_.substr(0, length);
      rest_.remove_prefix(std::min(std::max<size_t>(length, 1), rest_.size()));
    }
  }

  std::span<const std::string_view> texts_;
  int64_t stride_;
  std::string_view rest_;
  std::string line_;
};

}  // namespace

Tokenizer train_tokenizer(std::span<const std::string_view> texts, int64_t vocab_size) {
  if (TrainingLines(texts, 1).done()) throw InputError("there is no text to train a tokenizer on");
  int64_t bytes = 0;
  for (const std::string_view text : texts) bytes += std::ssize(text);
  const int64_t stride = 1 + bytes / (std::max<int64_t>(vocab_size, 1) * kTrainingBytesPerPiece);
  std::string problem;
  // Each covered character takes a piece. A small vocabulary leaves more of the rare ones to bytes.
  for (const char* coverage : {"0.9995", "0.98"}) {
    const std::unordered_map<std::string, std::string> options{{"model_type", "bpe"},
                                                               {"vocab_size", std::to_string(vocab_size)},
                                                               {"hard_vocab_limit", "false"},
                                                               {"character_coverage", coverage},
                                                               {"byte_fallback", "true"},
                                                               {"split_digits", "true"},
                                                               {"allow_whitespace_only_pieces", "true"},
                                                               {"normalization_rule_name", "identity"},
                                                               {"remove_extra_whitespaces", "false"},
                                                               {"num_threads", "1"},
                                                               {"minloglevel", "2"}};
    TrainingLines lines(texts, stride);
    std::string model;
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"  // Its replacement exists only in the newest versions.
    const auto status = sentencepiece::SentencePieceTrainer::Train(options, &lines, &model);
#pragma GCC diagnostic pop
    if (status.ok()) return {std::move(model), "the trained tokenizer"};
    problem = status.ToString();
  }
  if (problem.find("required_chars") != std::string::npos) {
    throw InputError("{} pieces cannot hold the 256 bytes and this text's common characters; ask for more", vocab_size);
  }
  throw InputError("cannot train a tokenizer of {} pieces on this text: {}", vocab_size, problem);
}

}  // namespace facet
