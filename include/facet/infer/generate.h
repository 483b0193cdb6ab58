#pragma once

#include <functional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "facet/data/tokenizer.h"
#include "facet/infer/runner.h"

namespace facet {

struct Sampling {
  double temperature = 1;  // 0 is greedy.
  int64_t top_k = 0;       // 0 keeps every token.
  double top_p = 1;        // Of what top_k keeps, the fewest likeliest tokens that hold this share.
};

// `uniform` is a draw from [0, 1). Ties go to the lower id.
int32_t sample_token(std::span<const float> logits, const Sampling& sampling, double uniform);

// Joins bytes that arrive in any pieces into whole UTF-8 characters. A byte that can start none becomes U+FFFD.
class CharacterStream {
 public:
  std::string push(std::string_view bytes);
  // What is left of an unfinished character, as U+FFFD.
  std::string finish();

 private:
  std::string pending_;
};

struct Generation {
  std::string prompt;
  int64_t max_tokens = 128;
  Sampling sampling;
  uint64_t seed = 0;
  bool add_bos = true;                 // An empty prompt gets BOS in any case.
  std::vector<int32_t> stop_ids = {};  // If there are none, BOS and EOS end the document.
};

// Continues a prompt, which starts a document, until max_tokens or the end of that document.
// Each call of `write` gets whole characters.
void generate(Runner& runner, const Tokenizer& tokenizer, const Generation& generation,
              const std::function<void(std::string_view)>& write);

}  // namespace facet
