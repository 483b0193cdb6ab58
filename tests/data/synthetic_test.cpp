// Each task's answers, worked out again from its inputs alone.

#include "facet/data/synthetic.h"

#include <algorithm>
#include <map>
#include <vector>

#include "support/catch.h"

namespace facet {
namespace {

struct Drawn {
  Drawn(const SyntheticTask& task, int64_t number, int64_t context)
      : inputs(context), targets(context), distances(context) {
    task.fill(number, {inputs, targets, distances});
  }
  int64_t answers() const { return std::ssize(targets) - std::ranges::count(targets, -1); }

  std::vector<int32_t> inputs, targets, distances;
};

Config random_task(const char* kind, uint64_t seed) {
  const RandomStream random(seed, kind);
  const auto draw = [&](int index, int64_t count) { return static_cast<int64_t>(random.bits(index) % count); };
  Config config;
  config.train.seed = seed;
  config.train.context = 24 + draw(0, 100);
  const int64_t pairs = 1 + draw(1, config.train.context / 4);
  config.data.task = {kind, pairs + draw(2, 5), 2 + draw(3, 9), pairs, 2 + draw(4, 5), 1 + draw(5, 10)};
  return config;
}

TEST_CASE("recall asks for each key once, after telling its value") {
  for (uint64_t seed = 0; seed < 100; ++seed) {
    const Config config = random_task(TaskConfig::kRecall, seed);
    const Drawn drawn(SyntheticTask::for_training(config), 3, config.train.context);
    std::map<int32_t, int32_t> told;
    std::vector<int32_t> targets(drawn.inputs.size(), -1);
    std::vector<int32_t> distances(drawn.inputs.size());
    for (int32_t t = 0; t < config.train.context; ++t) {
      const int32_t token = drawn.inputs[t];
      if (token == 0 || token > config.data.task.keys || told.try_emplace(token, t + 1).second) continue;
      targets[t] = drawn.inputs[told[token]];
      distances[t] = t - told[token];
      REQUIRE(targets[t] > config.data.task.keys);
    }
    REQUIRE(drawn.targets == targets);
    REQUIRE(drawn.distances == distances);
    REQUIRE(drawn.answers() == config.scored_per_sequence());
  }
}

TEST_CASE("recent_far's answer is the value of the far fact that the recent key selects") {
  for (uint64_t seed = 0; seed < 100; ++seed) {
    const Config config = random_task(TaskConfig::kRecentFar, seed);
    const TaskConfig& task = config.data.task;
    const Drawn drawn(SyntheticTask::for_training(config), 3, config.train.context);
    const int64_t mark = 1 + task.keys + task.values;
    std::map<int64_t, int64_t> facts;
    int64_t key_at = -1;
    for (int64_t t = 0; t < config.train.context; ++t) {
      const int32_t token = drawn.inputs[t];
      if (token > mark) REQUIRE(facts.emplace(1 + (token - mark - 1) / task.values, t).second);
      if (token >= 1 && token <= task.keys) key_at = t;
      if (token != mark) continue;
      const int64_t fact_at = facts.at(drawn.inputs.at(key_at));
      REQUIRE(t - key_at < task.recent);
      REQUIRE(key_at - fact_at > task.far);
      REQUIRE(drawn.targets[t] == 1 + task.keys + (drawn.inputs[fact_at] - mark - 1) % task.values);
      REQUIRE(drawn.distances[t] == t - fact_at);
    }
    REQUIRE(drawn.answers() == std::ranges::count(drawn.inputs, mark));
    REQUIRE(drawn.answers() == config.scored_per_sequence());
  }
}

TEST_CASE("training sequences follow the seed, and validation sequences do not") {
  Config config = random_task(TaskConfig::kRecall, 0);
  const auto inputs = [&](const SyntheticTask& task, int64_t n) { return Drawn(task, n, config.train.context).inputs; };
  const auto training = inputs(SyntheticTask::for_training(config), 0);
  const auto validation = inputs(SyntheticTask::for_validation(config), 0);
  CHECK(training != validation);
  CHECK(training != inputs(SyntheticTask::for_training(config), 1));
  config.train.seed = 1;
  CHECK(training != inputs(SyntheticTask::for_training(config), 0));
  CHECK(validation == inputs(SyntheticTask::for_validation(config), 0));
}

}  // namespace
}  // namespace facet
