#include "facet/train/optimizer.h"

#include <algorithm>

#include "facet/core/error.h"
#include "facet/dist/collectives.h"
#include "facet/ops/dense.h"
#include "ops/internal/muon.h"
#include "train/muon.h"

namespace facet {
namespace {

Tensor slice(const Tensor& vector, const Range& range) {
  return vector.col_range(range.first, range.count).reshaped(1, range.count);
}

}  // namespace

Optimizer::Optimizer(Device& device, Arena& arena, const Parameters& parameters, const OptimizerConfig& config,
                     const Place& place)
    : device_(device), arena_(arena), parameters_(parameters), config_(config), place_(place) {
  const int64_t start = arena.used();
  for (const Bucket& bucket : parameters.buckets()) {
    const Tensor weights = shard_of(bucket.weights, place);
    const auto take = [&] { return arena.take(DType::kF32, 1, weights.cols); };
    const bool rounds = weights.dtype != DType::kF32;
    const auto on_muon = [&](const Parameter* member) { return takes_muon(config, *member); };
    const bool all_muon = !bucket.members.empty() && std::ranges::all_of(bucket.members, on_muon);
    shards_.push_back({.master = rounds ? take() : weights,
                       .first_moment = take(),
                       .second_moment = all_muon ? Tensor{} : take(),
                       .grad = shard_of(bucket.grads, place),
                       .rounded = rounds ? weights : Tensor{},
                       .segments = find_segments(shards_.size())});
  }
  bytes_ = arena.used() - start;
  if (config.kind == "muon") orthogonalizer_ = std::make_shared<Orthogonalizer>(config, parameters, place);
}

bool Optimizer::has(Slot slot, const Parameter& parameter) const {
  return parameter.trained() && (slot != Slot::kSecondMoment || !takes_muon(config_, parameter));
}

Range Optimizer::held_part(const Parameter& parameter) const {
  const Range held = held_range(parameter.bucket);
  const int64_t first = std::max(held.first, parameter.offset);
  return {first, std::max<int64_t>(0, std::min(held.end(), parameter.offset + parameter.size()) - first)};
}

std::vector<Optimizer::Segment> Optimizer::find_segments(size_t bucket) const {
  std::vector<Segment> segments;
  for (const Parameter* member : parameters_.buckets()[bucket].members) {
    Range part = held_part(*member);
    if (part.count == 0) continue;
    part.first -= held_range(bucket).first;
    const double scale = takes_muon(config_, *member) ? muon_scale(*member) : 0;
    if (!segments.empty() && segments.back().lr_multiplier == member->lr_multiplier &&
        segments.back().decays == member->decays() && segments.back().muon_scale == scale) {
      segments.back().range.count = part.end() - segments.back().range.first;
    } else {
      segments.push_back({part, member->lr_multiplier, member->decays(), scale});
    }
  }
  return segments;
}

void Optimizer::clear() {
  for (const Bucket& bucket : parameters_.buckets()) device_.run(ops::Zero{bucket.weights}, arena_);
  for (const Shard& shard : shards_) {
    if (shard.rounded) device_.run(ops::Zero{shard.master}, arena_);
    device_.run(ops::Zero{shard.first_moment}, arena_);
    if (shard.second_moment) device_.run(ops::Zero{shard.second_moment}, arena_);
  }
}

void Optimizer::set(Slot slot, const Parameter& parameter, std::span<const float> values) {
  const Range part = held_part(parameter);
  if (part.count == 0) return;
  const Range within_shard{part.first - held_range(parameter.bucket).first, part.count};
  device_.upload(values.data() + (part.first - parameter.offset), slice(shard(slot, parameter.bucket), within_shard));
}

const Tensor& Optimizer::shard(Slot slot, size_t bucket) const {
  const Shard& held = shards_[bucket];
  if (slot == Slot::kMaster) return held.master;
  return slot == Slot::kFirstMoment ? held.first_moment : held.second_moment;
}

void Optimizer::add_gradient_squares(const Tensor& total) {
  for (const Shard& shard : shards_) device_.run(ops::Sum{.x = shard.grad, .total = total, .squares = true}, arena_);
}

void Optimizer::find_directions(int64_t step, const Tensor& stats, Collectives& collectives,
                                const std::function<void()>& on_progress) {
  if (!orthogonalizer_) return;
  const DeviceRange range(device_, "muon");
  for (const Shard& shard : shards_) {
    for (const Segment& segment : shard.segments) {
      if (segment.muon_scale == 0) continue;
      device_.run(ops::MuonMomentum{.grad = slice(shard.grad, segment.range),
                                    .m = slice(shard.first_moment, segment.range),
                                    .stats = stats,
                                    .momentum = kMuonMomentum,
                                    .clip = config_.clip},
                  arena_);
    }
  }
  orthogonalizer_->run(device_, arena_, collectives, on_progress);
  directions_step_ = step;
}

void Optimizer::update(size_t bucket, int64_t step, double lr, const Tensor& stats) {
  if (orthogonalizer_ && directions_step_ != step) {
    throw Error("with Muon, call Optimizer::find_directions for step {} before Optimizer::update", step);
  }
  const Shard& shard = shards_[bucket];
  for (const auto& [range, lr_multiplier, decays, scale] : shard.segments) {
    if (scale != 0) {
      device_.run(ops::MuonUpdate{.master = slice(shard.master, range),
                                  .direction = slice(shard.grad, range),
                                  .rounded = slice(shard.rounded, range),
                                  .stats = stats,
                                  .lr = lr * lr_multiplier,
                                  .scale = scale,
                                  .weight_decay = config_.weight_decay},
                  arena_);
      continue;
    }
    device_.run(ops::AdamW{.master = slice(shard.master, range),
                           .grad = slice(shard.grad, range),
                           .m = slice(shard.first_moment, range),
                           .v = slice(shard.second_moment, range),
                           .rounded = slice(shard.rounded, range),
                           .stats = stats,
                           .step = step,
                           .lr = lr * lr_multiplier,
                           .beta1 = config_.betas[0],
                           .beta2 = config_.betas[1],
                           .eps = config_.eps,
                           .weight_decay = decays ? config_.weight_decay : 0,
                           .clip = config_.clip},
                arena_);
  }
}

}  // namespace facet
