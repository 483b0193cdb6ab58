#include <cmath>
#include <nlohmann/json.hpp>
#include <sstream>

#include "commands.h"
#include "facet/core/error.h"
#include "facet/core/format.h"
#include "facet/core/log.h"
#include "facet/infer/scores.h"
#include "facet/train/checkpoint.h"
#include "model_arguments.h"

namespace facet::cli {
namespace {

struct EvalArguments {
  ModelSource source;
  std::string data = "data/eval";
  std::string tasks;
  std::optional<int64_t> limit;
  std::optional<int64_t> context;
  std::string samples;
  bool no_bos = false;
  bool json = false;

  TaskSelection selection() const {
    TaskSelection chosen{.folder = data, .limit = limit};
    std::string words = tasks;
    std::ranges::replace(words, ',', ' ');
    std::istringstream names(words);
    for (std::string name; names >> name;) chosen.names.push_back(name);
    return chosen;
  }
};

std::string results_table(const Scores& scores) {
  std::vector<std::vector<std::string>> rows{{"task", "metric", "records", "value", "std. error"}};
  const auto add = [&](const std::string& task, const Metric& metric, const std::string& records) {
    const auto show = [&](double x) {
      return std::isnan(x) ? ""
                           : fmt::format(fmt::runtime(metric.value >= 1e7   ? "{:.3e}"
                                                      : metric.value >= 100 ? "{:.1f}"
                                                                            : "{:.4f}"),
                                         x);
    };
    rows.push_back({task, metric.name, records, show(metric.value), show(metric.standard_error)});
  };
  for (const TaskScores& task : scores.tasks) {
    for (const Metric& metric : task.metrics) add(task.name, metric, with_commas(task.records));
  }
  if (scores.mean) add("mean of seven", *scores.mean, "");
  for (const DistanceBin& bin : scores.by_distance) {
    add(fmt::format("distance {} to {}", bin.nearest, bin.farthest), {"acc", bin.accuracy(), NAN}, "");
  }
  return format_table(rows, 2);
}

void write_samples(AtomicFile& file, const TaskResult& result) {
  std::string lines;
  for (size_t record = 0; record < result.answers.size(); ++record) {
    nlohmann::ordered_json line{{"task", result.info.name}, {"record", record}};
    for (const Likelihood& answer : result.answers[record]) {
      line["log_likelihoods"].push_back(answer.log_probability);
      line["greedy"].push_back(answer.greedy);
    }
    lines += line.dump() + "\n";
  }
  file.write(lines);
}

void print_scores(const EvalArguments& arguments, const Scores& scores) {
  fmt::print("{}", arguments.json ? scores_json(scores) : results_table(scores));
}

void run_benchmarks(const EvalArguments& arguments, const Checkpoint& checkpoint, ScoreSettings settings,
                    Ranks& ranks) {
  std::vector<PreparedTask> tasks;
  std::optional<Runner> runner;
  std::optional<AtomicFile> samples;
  ranks.together([&] {
    const TrainedModel model = open_trained_model(arguments.source, checkpoint);
    const int64_t context = arguments.context.value_or(model.config.train.context);
    tasks = prepare_tasks(arguments.selection(), {model.tokenizer, context, !arguments.no_bos});
    if (ranks.place().leads() && !arguments.samples.empty()) {
      check_output_file(arguments.samples, "\"log_likelihoods\"");
      samples.emplace(arguments.samples);
    }
    runner.emplace(model.config, &model.weights, ranks.place().local_rank);
    settings.context = context;
    settings.questions = fingerprint_of(tasks);
    settings.precision = name_of(runner->dtype());
    log_info("Scoring {} at context {} in {} on {}", model.directory.string(), context, name_of(runner->dtype()),
             runner->device().info().name);
  });
  std::vector<TaskResult> results;
  ranks.abort_on_error([&] { results = evaluate_tasks(*runner, ranks, tasks); });
  if (!ranks.place().leads()) return;
  print_scores(arguments, scores_of(settings, results));
  if (!samples) return;
  for (const TaskResult& result : results) write_samples(*samples, result);
  samples->commit();
}

void run_synthetic_task(const EvalArguments& arguments, const Checkpoint& checkpoint, ScoreSettings settings,
                        Ranks& ranks) {
  Config config;
  std::optional<Runner> runner;
  ranks.together([&] {
    if (!arguments.tasks.empty() || !arguments.samples.empty() || arguments.no_bos) {
      throw InputError("{} learnt a synthetic task, and is scored on that; leave out --tasks, --samples and --no-bos",
                       settings.checkpoint);
    }
    std::vector<std::string> overrides = arguments.source.overrides;
    if (arguments.context) {
      for (const char* key : {"context", "batch_tokens"}) {
        overrides.push_back(fmt::format("train.{}={}", key, *arguments.context));
      }
    }
    config = config_for_inference(checkpoint, overrides);
    if (!config.data.task) throw InputError("{} has no tokenizer, so it needs its data.task", settings.checkpoint);
    const SafetensorsReader weights(checkpoint.weights_file());
    runner.emplace(config, &weights, ranks.place().local_rank);
    settings.context = config.train.context;
    settings.precision = name_of(runner->dtype());
  });
  Scores scores;
  ranks.abort_on_error([&] { scores = score_synthetic_task(settings, config, *runner, ranks); });
  if (ranks.place().leads()) print_scores(arguments, scores);
}

void run_eval(const EvalArguments& arguments, Ranks& ranks) {
  ScoreSettings settings{.limit = arguments.limit, .bos = !arguments.no_bos};
  Checkpoint checkpoint;
  bool synthetic = false;
  ranks.together([&] {
    checkpoint = open_checkpoint(arguments.source.checkpoint);
    settings.checkpoint = checkpoint.directory.string();
    settings.step = checkpoint.info.step;
    synthetic = static_cast<bool>(checkpoint.load_config().data.task);
  });
  (synthetic ? run_synthetic_task : run_benchmarks)(arguments, checkpoint, settings, ranks);
}

}  // namespace

void add_eval_command(Command trainer) {
  const auto a = std::make_shared<EvalArguments>();
  const Command command =
      trainer.subcommand("eval", "Score a trained model on the paper's benchmarks, or on its synthetic task");
  add_model_options(command, a->source);
  command.option("--data", a->data, "A folder of TASK.jsonl or TASK.parquet").placeholder("DIR");
  command.option("--tasks", a->tasks, "Names with commas between; by default, all that the folder has")
      .placeholder("A,B");
  command.count("--limit", a->limit, 1, "Only the first records of each task");
  command.count("--context", a->context, 1, "The most tokens that the model sees; by default, its training context");
  command.flag("--no-bos", a->no_bos, "Do not start texts with BOS, like the harness's add_bos_token=False");
  command.option("--samples", a->samples, "Also write each record's log-likelihoods, as JSON Lines")
      .placeholder("FILE");
  command.flag("--json", a->json, "Print JSON");
  command.action([a] { run_on_ranks(kDefaultStallSeconds, [&](Ranks& ranks) { run_eval(*a, ranks); }); });
}

}  // namespace facet::cli
