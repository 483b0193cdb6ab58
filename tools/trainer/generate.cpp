#include "facet/infer/generate.h"

#include <unistd.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "commands.h"
#include "convert/internal/import_record.h"
#include "facet/core/error.h"
#include "facet/core/log.h"
#include "facet/core/text.h"
#include "model_arguments.h"

namespace facet::cli {
namespace {

constexpr int64_t kMaxGeneratedTokens = 1 << 24;

struct GenerateArguments {
  ModelSource source;
  Generation generation;
  int64_t seed = 0;
};

void check_generation(const Generation& generation) {
  const Sampling& sampling = generation.sampling;
  if (!(sampling.temperature >= 0)) throw InputError("--temperature is {}; it must be 0 or more", sampling.temperature);
  if (!(sampling.top_p > 0 && sampling.top_p <= 1))
    throw InputError("--top-p is {}; it must be above 0 and at most 1", sampling.top_p);
  if (generation.max_tokens > kMaxGeneratedTokens)
    throw InputError("--max-tokens must be at most {}", kMaxGeneratedTokens);
  if (const size_t at = find_invalid_utf8(generation.prompt); at != std::string::npos) {
    throw InputError("--prompt is not UTF-8 at byte {}; convert it, for example with iconv", at + 1);
  }
}

void run_generate(GenerateArguments& arguments) {
  Generation& generation = arguments.generation;
  generation.seed = arguments.seed;
  check_generation(generation);
  const TrainedModel model = open_trained_model(arguments.source);
  const ImportRecord origin = ImportRecord::of_checkpoint(model.directory);
  generation.add_bos = origin.add_bos;
  generation.stop_ids = origin.stop_ids;
  const int64_t length = std::ssize(model.tokenizer.encode(generation.prompt)) + generation.max_tokens;
  const ModelConfig& shape = model.config.model;
  const auto attends = [&](const std::string& name) {
    const LayerOptions& layer = shape.options.at(name);
    if (layer.kind != "attention") return false;
    const nlohmann::json window = nlohmann::json::parse(layer.json).value("window", nlohmann::json());
    return !window.is_number() || window.get<int64_t>() > model.config.train.context;
  };
  if (length > model.config.train.context && std::ranges::any_of(shape.layout, attends)) {
    log_warning("this may reach {} tokens, and attention degrades past the {} that it was trained on", length,
                model.config.train.context);
  }
  Runner runner(model.config, &model.weights);
  generate(runner, model.tokenizer, generation, [](std::string_view text) {
    fmt::print("{}", text);
    if (std::fflush(stdout) != 0) throw Error("cannot write to standard output");
  });
  if (isatty(STDOUT_FILENO) != 0) fmt::print("\n");
}

}  // namespace

void add_generate_command(Command trainer) {
  const auto a = std::make_shared<GenerateArguments>();
  Sampling& sampling = a->generation.sampling;
  const Command command = trainer.subcommand("generate", "Stream a trained model's continuation of a prompt");
  add_model_options(command, a->source);
  command.option("--prompt", a->generation.prompt, "The start of a document");
  command.count("--max-tokens", a->generation.max_tokens, 0, "Stop after this many, if the document has not ended");
  command.option("--temperature", sampling.temperature, "0 is greedy");
  command.count("--top-k", sampling.top_k, 0, "Draw from this many likeliest tokens; 0 for all");
  command.option("--top-p", sampling.top_p, "Draw from the fewest likeliest tokens that hold this share");
  command.count("--seed", a->seed, 0, "The same seed gives the same text");
  command.action([a] { run_generate(*a); });
}

}  // namespace facet::cli
