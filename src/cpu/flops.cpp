#include "cpu/internal/flops.h"

#include <algorithm>

#include "cpu/decayed_sum_chunks.h"
#include "cpu/kda_chunks.h"
#include "cpu/linsimp_blocks.h"
#include "facet/ops/decayed_sum.h"
#include "ops/internal/fused_kda.h"

namespace facet::cpu {
namespace {

// Ten products with the state, less the replay of each span's last chunk. Within a chunk, six that are as wide as the
// values and, with one decay for a head, five as wide as the keys.
double kda_flops(const ops::KdaForward& op) {
  const auto dim = static_cast<double>(op.shape.head_dim), values = static_cast<double>(op.shape.value_size());
  const double state = (20 - 2.0 / kKdaSpan) * dim * values;
  const double pairs = static_cast<double>(kda_chunk_size(op)) * (12 * values + (op.head_decay() ? 10 * dim : 0));
  return static_cast<double>(op.shape.heads) * (state + pairs);
}

// Its gates and convolutions add no product.
double fused_kda_flops(const ops::FusedKdaForward& op) { return kda_flops({.shape = op.shape, .log_decay = op.f}); }

// Six products with the state. Within a chunk, over the lower blocks: three as wide as the values, and four as wide as
// the keys. With one decay for a head a group shares those four, and otherwise they leave out the diagonal blocks.
double decayed_sum_flops(const ops::DecayedSumForward& op) {
  const int64_t dim = op.shape.head_dim, values = op.shape.value_size(), heads = op.shape.heads;
  const int64_t keys =
      op.head_decay() ? op.shape.key_head_count() * (kSumChunk + kSumBlock) : heads * (kSumChunk - kSumBlock);
  return static_cast<double>(heads * values * (12 * dim + 3 * (kSumChunk + kSumBlock)) + 4 * dim * keys);
}

// How many tokens a window holds on average, as the start of a sequence cuts it short.
double mean_window(const ops::MixerShape& shape, int64_t window) {
  const auto held = static_cast<double>(std::min(window, shape.sequences.length));
  return held - held * held / (2 * static_cast<double>(shape.sequences.length));
}

// Six products with the window. The rest is the key's features and the state's updates and replays. A query whose
// product is not kept has a seventh, and replays the state in a second layout. Only the start of a sequence is kept.
double linsimp_flops(const ops::LinSimpForward& op) {
  const int64_t kept = linsimp_kept_queries(op);
  const double share = static_cast<double>(kept) / static_cast<double>(op.shape.sequences.length);
  const double spared = kept == 0 ? 0 : share * (2 * mean_window({.sequences = {1, kept}}, op.window) + 9);
  return static_cast<double>(op.omega.rows * op.shape.head_dim) * (14 * mean_window(op.shape, op.window) + 44 - spared);
}

// Two products forward and five backward, of which one repeats the scores.
double softmax_flops(const ops::MixerShape& shape, double scores) {
  return 14 * scores * static_cast<double>(shape.heads * shape.head_dim);
}

double attention_flops(const ops::AttentionForward& op) {
  return softmax_flops(op.shape, mean_window(op.shape, op.window > 0 ? op.window : op.shape.sequences.length));
}

double winsimp_flops(const ops::WinSimpForward& op) {
  const auto [narrow, wide] = std::minmax(op.key_window, op.anchor_window);
  return softmax_flops(op.shape, mean_window(op.shape, wide) * static_cast<double>(narrow));
}

}  // namespace

double first_linsimp_flops(const ops::LinSimpForward& op) {
  return static_cast<double>(op.omega.rows * op.shape.head_dim) * (14 * mean_window(op.shape, op.window) + 51);
}

void define_flops(Device& device) {
  device.define_flops<ops::KdaForward>(kda_flops);
  device.define_flops<ops::FusedKdaForward>(fused_kda_flops);
  device.define_flops<ops::DecayedSumForward>(decayed_sum_flops);
  device.define_flops<ops::LinSimpForward>(linsimp_flops);
  device.define_flops<ops::AttentionForward>(attention_flops);
  device.define_flops<ops::WinSimpForward>(winsimp_flops);
}

}  // namespace facet::cpu
