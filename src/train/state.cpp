#include "train/state.h"

#include <algorithm>
#include <cmath>

#include "facet/core/error.h"

namespace facet {
namespace {

// Bounds the host memory that holds starting values on their way to the device.
constexpr int64_t kInitialElementsAtOnce = 64 << 20;

std::string stored_name(Slot slot, const Parameter& parameter) {
  const char* prefix = slot == Slot::kMaster ? "" : slot == Slot::kFirstMoment ? "m." : "v.";
  return prefix + parameter.name;
}

// Writes the slots bucket by bucket, so that the host never holds more than one bucket.
void save_slots(Stepper& stepper, const std::vector<Slot>& slots, const std::vector<const Parameter*>& fixed,
                const std::filesystem::path& path, Ranks& ranks) {
  const auto& buckets = stepper.parameters().buckets();
  const Optimizer& optimizer = stepper.optimizer();
  std::vector<SafetensorsWriter::Entry> entries;
  for (const Slot slot : slots) {
    for (const Bucket& bucket : buckets) {
      for (const Parameter* member : bucket.members) {
        if (optimizer.has(slot, *member)) entries.push_back({stored_name(slot, *member), member->shape});
      }
    }
  }
  for (const Parameter* parameter : fixed) entries.push_back({parameter->name, parameter->shape});
  std::optional<SafetensorsWriter> writer;
  if (ranks.place().leads()) writer.emplace(path, entries, std::map<std::string, std::string>{{"format", "pt"}});

  std::vector<float> buffer(largest_bucket(stepper.parameters()));
  for (const Slot slot : slots) {
    for (size_t bucket = 0; bucket < buckets.size(); ++bucket) {
      if (!optimizer.shard(slot, bucket)) continue;
      ranks.beat("writing a checkpoint");
      const std::span whole = std::span(buffer).first(buckets[bucket].weights.cols);
      stepper.device().download(optimizer.shard(slot, bucket),
                                whole.data() + ranks.place().share_of(std::ssize(whole)).first);
      ranks.gather(whole);
      if (!writer) continue;
      for (const Parameter* member : buckets[bucket].members) {
        if (!optimizer.has(slot, *member)) continue;
        const std::span values = whole.subspan(member->offset, member->size());
        if (!std::ranges::all_of(values, [](float value) { return std::isfinite(value); })) {
          throw Error(
              "{} is non-finite, so no checkpoint was written and the earlier ones stay; lower optimizer.lr, with a "
              "new --out, and with --branch-from to go on from one of those",
              stored_name(slot, *member));
        }
        writer->append(values);
      }
    }
  }
  if (!writer) return;
  for (const Parameter* parameter : fixed) writer->append(download_floats(stepper.device(), parameter->weight));
  writer->commit();
}

}  // namespace

void initialize_state(Stepper& stepper, uint64_t seed, const StartingWeights* given) {
  stepper.optimizer().clear();
  std::vector<const Parameter*> fresh;
  for (const Parameter& parameter : stepper.parameters().all()) {
    if (given != nullptr && given->keeps(parameter)) {
      stepper.set_weights(parameter, given->read(parameter));
    } else {
      fresh.push_back(&parameter);
    }
  }
  for (size_t first = 0, end = 0; first < fresh.size(); first = end) {
    for (int64_t elements = 0; end < fresh.size() && elements < kInitialElementsAtOnce; ++end)
      elements += fresh[end]->size();
    std::vector<std::vector<float>> values(end - first);
#pragma omp parallel for schedule(dynamic)
    for (size_t i = first; i < end; ++i) values[i - first] = fresh[i]->initial_values(seed);
    for (size_t i = first; i < end; ++i) stepper.set_weights(*fresh[i], values[i - first]);
  }
}

void restore_state(Stepper& stepper, const Checkpoint& checkpoint, Ranks& ranks) {
  const SafetensorsReader file(checkpoint.weights_file());
  check_weights(stepper.parameters(), file);
  stepper.optimizer().clear();
  for (const Parameter& parameter : stepper.parameters().all()) {
    stepper.set_weights(parameter, file.floats(parameter.name, parameter.shape));
  }
  const SafetensorsReader moments(checkpoint.optimizer_file());
  for (const Slot slot : {Slot::kFirstMoment, Slot::kSecondMoment}) {
    for (const Parameter& parameter : stepper.parameters().all()) {
      ranks.beat("reading a checkpoint");
      if (!stepper.optimizer().has(slot, parameter) || !stepper.optimizer().holds(parameter)) continue;
      stepper.optimizer().set(slot, parameter, moments.floats(stored_name(slot, parameter), parameter.shape));
    }
  }
}

void save_state(Stepper& stepper, const Checkpoint& checkpoint, Ranks& ranks) {
  std::vector<const Parameter*> fixed;
  for (const Parameter& parameter : stepper.parameters().all()) {
    if (!parameter.trained()) fixed.push_back(&parameter);
  }
  save_slots(stepper, {Slot::kMaster}, fixed, checkpoint.weights_file(), ranks);
  save_slots(stepper, {Slot::kFirstMoment, Slot::kSecondMoment}, {}, checkpoint.optimizer_file(), ranks);
}

}  // namespace facet
