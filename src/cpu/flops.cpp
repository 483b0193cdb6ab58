#include "cpu/internal/flops.h"

#include <algorithm>

#include "cpu/kda_chunks.h"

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

// Seven products with the window, which the start of a sequence cuts short. The rest is the key's features and the
// state's updates and replays.
double linsimp_flops(const ops::LinSimpForward& op) {
  const auto length = static_cast<double>(op.shape.sequences.length);
  const double window = std::min(static_cast<double>(op.window), length);
  const double mean_window = window - window * window / (2 * length);
  return static_cast<double>(op.omega.rows * op.shape.head_dim) * (14 * mean_window + 51);
}

}  // namespace

void define_flops(Device& device) {
  device.define_flops<ops::KdaForward>(kda_flops);
  device.define_flops<ops::LinSimpForward>(linsimp_flops);
}

}  // namespace facet::cpu
