#include "facet/infer/generate.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <numeric>

#include "facet/core/error.h"
#include "facet/core/text.h"

namespace facet {
namespace {

constexpr std::string_view kReplacement = "\xef\xbf\xbd";

}  // namespace

int32_t sample_token(std::span<const float> logits, const Sampling& sampling, double uniform) {
  if (!std::ranges::all_of(logits, [](float logit) { return std::isfinite(logit); })) {
    throw Error("the model's logits are not finite; its weights have diverged, so use an earlier checkpoint");
  }
  const auto best = std::ranges::max_element(logits);
  if (sampling.temperature == 0) return static_cast<int32_t>(best - logits.begin());

  std::vector<int32_t> ids(logits.size());
  std::iota(ids.begin(), ids.end(), 0);
  const int64_t kept = sampling.top_k > 0 ? std::min(sampling.top_k, std::ssize(ids)) : std::ssize(ids);
  if (kept < std::ssize(ids) || sampling.top_p < 1) {
    std::ranges::partial_sort(ids, ids.begin() + kept, {}, [&](int32_t id) { return std::pair(-logits[id], id); });
  }
  std::vector<double> cumulative(kept);
  double total = 0;
  for (int64_t i = 0; i < kept; ++i) cumulative[i] = total += std::exp((logits[ids[i]] - *best) / sampling.temperature);
  const auto last = std::ranges::lower_bound(cumulative, sampling.top_p * total);
  return ids[std::upper_bound(cumulative.begin(), last, uniform * *last) - cumulative.begin()];
}

std::string CharacterStream::push(std::string_view bytes) {
  pending_ += bytes;
  std::string whole;
  while (true) {
    const size_t valid = std::min(find_invalid_utf8(pending_), pending_.size());
    whole += pending_.substr(0, valid);
    pending_.erase(0, valid);
    if (pending_.empty()) return whole;
    const int announced = std::countl_one(static_cast<uint8_t>(pending_[0]));
    if (announced <= 4 && std::ssize(pending_) < announced &&
        std::all_of(pending_.begin() + 1, pending_.end(), is_utf8_continuation)) {
      return whole;
    }
    whole += kReplacement;
    pending_.erase(0, 1);
  }
}

std::string CharacterStream::finish() { return std::exchange(pending_, "").empty() ? "" : std::string(kReplacement); }

void generate(Runner& runner, const Tokenizer& tokenizer, const Generation& generation,
              const std::function<void(std::string_view)>& write) {
  std::vector<int32_t> fresh = tokenizer.encode(generation.prompt);
  const bool adds_space = fresh.empty() && tokenizer.byte_level() == nullptr;
  if (generation.add_bos || fresh.empty()) fresh.insert(fresh.begin(), tokenizer.bos_id());
  std::vector<int32_t> stops = generation.stop_ids;
  if (stops.empty()) stops = {tokenizer.bos_id(), tokenizer.eos_id()};
  runner.start(std::ssize(fresh) + generation.max_tokens);
  const RandomStream random(generation.seed, "generate");
  CharacterStream characters;
  for (int64_t made = 0; made < generation.max_tokens; ++made) {
    // A padded vocabulary has ids that spell nothing.
    std::vector<float> logits = runner.feed(fresh);
    logits.resize(std::min<size_t>(logits.size(), tokenizer.vocab_size()));
    const int32_t id = sample_token(logits, generation.sampling, random.uniform(made));
    if (std::ranges::count(stops, id) != 0) break;
    std::string bytes = tokenizer.bytes(id);
    // SentencePiece puts a space before every document.
    if (adds_space && made == 0 && bytes.starts_with(' ')) bytes.erase(0, 1);
    write(characters.push(bytes));
    fresh = {id};
  }
  write(characters.finish());
}

}  // namespace facet
