// Every key, with its default and its limits. The model's keys are in model.cpp, the data's in data.cpp, and each
// mixer's in its own file.

#include "facet/config/config.h"

#include <fmt/ranges.h>

#include "config/data.h"
#include "config/internal/document.h"
#include "config/model.h"
#include "config/task.h"
#include "facet/core/error.h"
#include "facet/core/format.h"

namespace facet {
namespace {

// The limits are far past any real model. They keep every product of sizes inside 64 bits.
constexpr int64_t kMaxCount = 1'000'000'000'000'000;

// `given` is the key's value, if it has one. A number is returned in digits.
std::string read_recompute(Section& section, const Json* given) {
  if (given == nullptr || *given == "auto" || *given == "none" || *given == "block") {
    return section.text("recompute", "auto");
  }
  if (given->is_number()) return std::to_string(section.count("recompute", 0, 0, 1 << 24));
  section.pass_on("recompute");
  section.fail("recompute", "it must be one of auto, none, block, or a number of blocks");
}

TrainConfig read_train(const Section::State& state, Section& section) {
  TrainConfig train{.context = section.count("context", 2048, 1, kMaxContext),
                    .batch_tokens = section.count("batch_tokens", 524288, 1, int64_t{1} << 32),
                    .micro_batch = section.count_or("micro_batch", "auto", std::nullopt, 1 << 24)};
  train.steps = section.has("steps") ? section.count("steps", 0, 1, kMaxSteps)
                                     : section.count("tokens", 3'000'000'000, 1, kMaxCount) / train.batch_tokens;
  train.seed = section.count("seed", 0, 0, kMaxCount);
  train.device = section.choice("device", "auto", {"auto", "cpu", "cuda"});
  train.precision = section.choice("precision", "auto", {"auto", "bf16", "fp32"});
  train.recompute = read_recompute(section, state.given({"train"}, "recompute"));
  train.init_from = section.text("init_from");
  train.init_fresh = section.texts("init_fresh");
  train.val_every = section.count("val_every", 250, 0, kMaxCount);
  train.val_tokens = section.count("val_tokens", 4'000'000, 0, kMaxCount);
  train.val_split = section.choice("val_split", "all", {"all", "report", "tune"});
  train.checkpoint_every = section.count("checkpoint_every", 500, 0, kMaxCount);
  train.keep_checkpoints = section.count("keep_checkpoints", 3, 1, kMaxCount);
  return train;
}

void check_train(const TrainConfig& train, const Section& section) {
  if (train.batch_tokens % train.context != 0) {
    section.fail("batch_tokens", fmt::format("it must be a multiple of train.context ({}), such as {}{}", train.context,
                                             std::max<int64_t>(train.batch_tokens / train.context, 1) * train.context,
                                             train.context % 1000 == 0 ? "; note that K means 1,000" : ""));
  }
  if (train.steps == 0) {
    section.fail("tokens", fmt::format("that is less than one step of train.batch_tokens ({})", train.batch_tokens));
  }
  if (train.steps > kMaxSteps) {
    section.fail("tokens",
                 fmt::format("that is over the limit of {} steps; raise train.batch_tokens", with_commas(kMaxSteps)));
  }
}

void check_documents(const Config& config, const Section& data) {
  const ModelConfig& model = config.model;
  if (!model.mask_documents) return;
  if (model.document_token >= model.vocab_size) {
    data.fail("document_token", fmt::format("it must be below model.vocab_size ({})", model.vocab_size));
  }
  if (config.data.task && !model.document_token) {
    data.fail("document_token",
              "a data.task has no documents, so set train.mask_documents=false, or name an id to split it at");
  }
}

OptimizerConfig read_optimizer(Section section) {
  OptimizerConfig optimizer{.lr = section.number("lr", 3e-4, {})};
  std::ranges::copy(section.numbers("betas", {0.9, 0.95}, {.high = 1, .high_allowed = false}), optimizer.betas.begin());
  optimizer.eps = section.number("eps", 1e-8, {.low = 1e-30});
  optimizer.weight_decay = section.number("weight_decay", 0.1, {});
  optimizer.clip = section.number("clip", 1.0, {});
  optimizer.kind = section.choice("kind", "adamw", {"adamw", "muon"});
  return optimizer;
}

double read_phase(Section& section, const std::string& key, double fallback) {
  const double length = section.number(key, fallback, {.high = kMaxSteps});
  if (length > 1 && length != std::floor(length)) {
    section.fail(key, "it must be a share of the run, up to 1, or a whole number of steps");
  }
  return length;
}

ScheduleConfig read_schedule(Section section) {
  return {.warmup = read_phase(section, "warmup", 0.02),
          .decay = read_phase(section, "decay", 0.2),
          .shape = section.choice("shape", "linear", {"linear", "cosine", "sqrt"}),
          .final_ratio = section.number("final_ratio", 0.0, {.high = 1})};
}

}  // namespace

Config read_config(ConfigDocument document, const std::vector<std::string>& overrides, const MixerKinds& kinds) {
  for (const std::string& assignment : overrides) document.apply_override(assignment);
  if (document.root().contains("arms")) {
    throw InputError("{} is a study, not one model; run it with `trainer study`", document.origin("arms"));
  }
  Section::State state{document};
  Section root(state, {});
  Config config{.name = root.text("name", "model"), .model = read_model(state, root.child("model"), kinds)};
  Section data = root.child("data");
  config.data = read_data(state, data);
  const std::optional<Section> task = data.optional_child("task");
  if (task) config.data.task = read_task(*task);
  Section train = root.child("train");
  config.train = read_train(state, train);
  config.model.mask_documents = train.flag("mask_documents", false);
  config.model.document_token = data.count_or("document_token", "auto", std::nullopt, 0, (1 << 24) - 1);
  config.optimizer = read_optimizer(root.child("optimizer"));
  config.schedule = read_schedule(root.child("schedule"));

  // First, because a misspelt key leaves a default behind that may fail the checks below.
  state.refuse_unknown_keys();
  if (config.name.empty()) root.fail("name", "it must not be empty");
  check_train(config.train, train);
  if (task) check_task(config, *task);
  check_mix(state, config.data);
  check_documents(config, data);
  state.drop_derived_keys();
  drop_unused_kinds(state, config.model, kinds);
  try {
    config.resolved = state.resolved.dump(2) + "\n";
  } catch (const Json::type_error&) {
    throw InputError("the config's file name or a --set value is not UTF-8; rename the file that it names");
  }
  return config;
}

Config load_config(const std::string& name, const std::vector<std::string>& overrides, const MixerKinds& kinds) {
  return read_config(ConfigDocument::from_file(name), overrides, kinds);
}

Config parse_config(const std::string& text, const std::string& source, const std::vector<std::string>& overrides,
                    const MixerKinds& kinds) {
  return read_config(ConfigDocument::from_text(text, source), overrides, kinds);
}

}  // namespace facet
