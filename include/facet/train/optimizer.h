#pragma once

#include <functional>
#include <memory>
#include <span>
#include <vector>

#include "facet/config/config.h"
#include "facet/dist/ranks.h"
#include "facet/model/parameters.h"
#include "facet/ops/device.h"

namespace facet {

class Orthogonalizer;

// The fp32 vectors that the optimizer keeps for each trained element. Muon's momentum is the first moment, and it
// has no second.
enum class Slot { kMaster, kFirstMoment, kSecondMoment };

// AdamW, or Muon with AdamW, on one rank's shard of every bucket (ZeRO-1).
class Optimizer {
 public:
  // `parameters` must be bound with one shard for each rank. The state is taken from `arena`, uninitialised.
  Optimizer(Device& device, Arena& arena, const Parameters& parameters, const OptimizerConfig& config,
            const Place& place);

  // Zeroes the state and the weights, with their padding, so that whole shards can be updated and sent.
  void clear();

  // Copies in what this rank holds of a trained parameter, from all of its values.
  bool holds(const Parameter& parameter) const { return held_part(parameter).count > 0; }
  void set(Slot slot, const Parameter& parameter, std::span<const float> values);

  // Absent if no parameter of the bucket has that slot.
  const Tensor& shard(Slot slot, size_t bucket) const;

  // total += the sum of the squares of this rank's shards of the gradients.
  void add_gradient_squares(const Tensor& total);

  // Updates this rank's shard of a bucket's weights. `stats` is as ops::AdamW takes it.
  void update(size_t bucket, int64_t step, double lr, const Tensor& stats);

  // What the state adds to the weights and gradients on this rank.
  int64_t bytes() const { return bytes_; }

  bool has(Slot slot, const Parameter& parameter) const;

  // Replaces the reduced gradients of Muon's matrices with the directions of their updates. Every rank calls it once
  // before a step's calls of update(). With AdamW it does nothing.
  void find_directions(int64_t step, const Tensor& stats, Collectives& collectives,
                       const std::function<void()>& on_progress = {});

 private:
  // Neighbouring elements of a shard that share their settings, and so one op.
  struct Segment {
    Range range;
    double lr_multiplier = 1;
    bool decays = false;
    double muon_scale = 0;  // 0 for AdamW.
  };
  struct Shard {
    Tensor master, first_moment, second_moment, grad;
    Tensor rounded;  // Absent where the weights are fp32, and so are the master.
    std::vector<Segment> segments;
  };

  // In the coordinates of the parameter's bucket.
  Range held_part(const Parameter& parameter) const;
  Range held_range(size_t bucket) const { return place_.share_of(parameters_.buckets()[bucket].weights.cols); }
  std::vector<Segment> find_segments(size_t bucket) const;

  Device& device_;
  Arena& arena_;
  const Parameters& parameters_;
  OptimizerConfig config_;
  Place place_;
  std::vector<Shard> shards_;
  int64_t bytes_ = 0;
  std::shared_ptr<const Orthogonalizer> orthogonalizer_;  // Only with Muon.
  int64_t directions_step_ = 0;
};

}  // namespace facet
