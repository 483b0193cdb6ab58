#pragma once

#include <span>

#include "facet/core/error.h"
#include "facet/core/tensor.h"
#include "facet/dist/ranks.h"

namespace facet {

// One end of a copy of an fp32 vector from one rank to another.
struct Transfer {
  Tensor values;
  int peer = 0;
  bool sends = false;  // Or else receives.
};

// Sums and copies between the devices of all ranks. This class itself serves one rank, which has nothing to do.
//
// Tensors are contiguous vectors, changed in place. A transfer starts once the ops issued before it are done, and
// runs beside later ones, which must leave its tensor alone until join(). Every rank makes the same calls in the
// same order, and the same ranks give the same bits.
class Collectives {
 public:
  Collectives() = default;
  Collectives(const Collectives&) = delete;
  Collectives& operator=(const Collectives&) = delete;
  virtual ~Collectives() = default;

  // These two divide a vector into one equal shard for each rank, of a multiple of 64 elements.
  // Each rank's own shard becomes the fp32 sum of that shard over all ranks.
  virtual void reduce_scatter(const Tensor& /*vector*/) {}
  // Each rank's own shard is copied to all the others.
  virtual void all_gather(const Tensor& /*vector*/) {}

  // A few fp32 values become their sums over all ranks.
  virtual void all_reduce(const Tensor& /*values*/) {}

  // Ops issued after this see the results of the transfers before it. On a GPU the host does not wait.
  virtual void join() {}

  // Waits for the device. Unlike Device::synchronize(), it throws if a transfer fails.
  virtual void drain() {}

  // Starts this rank's ends of copies between pairs of ranks. Two ranks list those between them in the same order.
  virtual void trade(std::span<const Transfer> transfers) {
    if (!transfers.empty()) throw Error("Muon on several ranks needs Collectives::trade; override it, or use AdamW");
  }
};

// A rank's own shard of a vector.
inline Tensor shard_of(const Tensor& vector, const Place& place) {
  const Range shard = place.share_of(vector.cols);
  return vector.col_range(shard.first, shard.count).reshaped(1, shard.count);
}

}  // namespace facet
