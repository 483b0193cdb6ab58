#include <cmath>
#include <nlohmann/json.hpp>
#include <sstream>

#include "commands.h"
#include "convert/internal/import_record.h"
#include "data/internal/document_token.h"
#include "data/internal/task_baselines.h"
#include "facet/core/checksum.h"
#include "facet/core/error.h"
#include "facet/core/format.h"
#include "facet/core/log.h"
#include "facet/infer/scores.h"
#include "facet/train/checkpoint.h"
#include "facet/train/units.h"
#include "infer/internal/scoring_runner.h"
#include "infer/internal/text_scores.h"
#include "model_arguments.h"

namespace facet::cli {
namespace {

struct EvalArguments {
  ModelSource source;
  std::string data;
  std::string tasks;
  std::optional<int64_t> limit;
  std::optional<int64_t> context;
  std::string samples;
  std::string stall_timeout = fmt::format("{}s", kDefaultStallSeconds);
  bool bos = false;
  bool no_bos = false;
  bool validation = false;
  bool json = false;

  bool wants_benchmarks() const { return !validation || !data.empty() || !tasks.empty(); }

  TaskSelection selection() const {
    TaskSelection chosen{.folder = data.empty() ? "data/eval" : data, .limit = limit};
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
    if (bin.farthest == 0) continue;
    add(fmt::format("distance {} to {}", bin.nearest, bin.farthest), {"acc", bin.accuracy(), NAN}, "");
  }
  return format_table(rows, 2);
}

std::string text_tables(const TextScores& text) {
  const auto show = [](double x) { return fmt::format("{:.4f}", x); };
  std::vector<std::vector<std::string>> whole{{"validation", "tokens", "value"},
                                              {"loss", with_commas(text.tokens), show(text.loss)}};
  if (text.bits_per_byte) whole.push_back({"bits_per_byte", with_commas(text.tokens), show(*text.bits_per_byte)});
  for (const auto& [name, loss] : text.loss_by_source) whole.push_back({"loss of " + name, "", show(loss)});
  std::vector<std::vector<std::string>> bins{{"position", "tokens", "loss"}};
  for (const PositionBin& bin : text.by_position) {
    const std::string last = bin.last > bin.first ? " to " + with_commas(bin.last) : "";
    bins.push_back({with_commas(bin.first) + last, with_commas(bin.tokens), show(bin.loss)});
  }
  return format_table(whole) + "\n" + format_table(bins);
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
  if (arguments.json) return fmt::print("{}", scores_json(scores));
  if (!scores.tasks.empty()) fmt::print("{}{}", results_table(scores), scores.text ? "\n" : "");
  if (scores.text) fmt::print("{}", text_tables(*scores.text));
}

// Has the config name the tokenizer that goes with the checkpoint, and checks its validation text.
void prepare_validation(const EvalArguments& arguments, const Checkpoint& checkpoint, Config& config) {
  if (!arguments.wants_benchmarks() && (arguments.limit || !arguments.samples.empty() || arguments.no_bos)) {
    throw InputError(
        "--limit, --samples and --no-bos are for benchmarks; add --data, or leave them out. "
        "--set train.val_tokens=N limits the validation text");
  }
  const std::filesystem::path own = checkpoint.tokenizer_file();
  config.data.tokenizer = arguments.source.tokenizer.empty() && exists(own) ? own.string() : arguments.source.tokenizer;
  const auto& fingerprints = checkpoint.info.fingerprints;
  for (const auto& [source, val] : open_validation_text(config)) {
    const auto used = fingerprints.find(source.key("val"));
    if (used == fingerprints.end() || used->second == checksum_hex(val.fingerprint())) continue;
    log_warning("{} is not the text that the run validated on, so the loss is not its val_loss", used->first);
  }
  config = with_document_token(config);
}

void run_on_text(const EvalArguments& arguments, const Checkpoint& checkpoint, ScoreSettings settings, Ranks& ranks) {
  Config config;
  std::vector<PreparedTask> tasks;
  std::optional<AtomicFile> samples;
  ranks.together([&] {
    std::optional<TrainedModel> model;  // Validation alone needs no tokenizer.
    if (arguments.wants_benchmarks() || !arguments.source.tokenizer.empty()) {
      model.emplace(open_trained_model(arguments.source, checkpoint));
    }
    config = model ? model->config : config_for_inference(checkpoint, arguments.source.overrides);
    if (arguments.validation) prepare_validation(arguments, checkpoint, config);
    settings.context = config.train.context;
    if (arguments.wants_benchmarks()) {
      settings.context = arguments.context.value_or(config.train.context);
      tasks = prepare_tasks(arguments.selection(), {model->tokenizer, settings.context, settings.bos});
      settings.questions = fingerprint_of(tasks);
    }
    if (ranks.place().leads() && !arguments.samples.empty()) {
      check_output_file(arguments.samples, "\"log_likelihoods\"");
      samples.emplace(arguments.samples);
    }
  });
  const auto runner = load_for_scoring(checkpoint, config, settings, ranks);
  log_info("Scoring {} at context {} in {} on {}", settings.checkpoint, settings.context, settings.precision,
           runner->device().info().name);
  std::vector<TaskResult> results;
  Scores scores{settings};
  ranks.abort_on_error([&] {
    if (arguments.wants_benchmarks()) {
      results = evaluate_tasks(*runner, ranks, tasks);
      if (ranks.place().leads()) scores = scores_of(settings, results);
    }
    if (!arguments.validation) return;
    const int64_t longest = arguments.context.value_or(kDefaultContextMultiple * config.train.context);
    scores.text = score_validation_text(config, longest, *runner, ranks);
  });
  if (!ranks.place().leads()) return;
  print_scores(arguments, scores);
  if (!samples) return;
  for (const TaskResult& result : results) write_samples(*samples, result);
  samples->commit();
}

void print_task_scores(const EvalArguments& arguments, const Scores& scores, const TaskBaselines& baselines) {
  const Metric& accuracy = scores.tasks.front().metrics.front();
  const bool beaten = baselines.beaten_by(accuracy.value, accuracy.standard_error);
  if (arguments.json) {
    auto json = nlohmann::ordered_json::parse(scores_json(scores));
    json["baselines"] = {
        {"chance", baselines.chance}, {"blind", baselines.blind}, {"rule", baselines.rule}, {"beaten", beaten}};
    fmt::print("{}\n", json.dump(2));
    return;
  }
  fmt::print("{}\nChance is {:.4f}. The best rule that ignores the question, {}, scores {:.4f}.\n{}",
             results_table(scores), baselines.chance, baselines.rule, baselines.blind,
             beaten ? "" : "The model does no better than that rule, within two standard errors.\n");
}

void run_synthetic_task(const EvalArguments& arguments, const Checkpoint& checkpoint, ScoreSettings settings,
                        Ranks& ranks) {
  Config config;
  ranks.together([&] {
    if (!arguments.tasks.empty() || !arguments.samples.empty() || arguments.no_bos || arguments.validation) {
      throw InputError(
          "{} learnt a synthetic task, and is scored on that; leave out --tasks, --samples, --no-bos and --validation",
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
    settings.context = config.train.context;
  });
  const auto runner = load_for_scoring(checkpoint, config, settings, ranks);
  Scores scores;
  ranks.abort_on_error([&] { scores = score_synthetic_task(settings, config, *runner, ranks); });
  if (ranks.place().leads()) print_task_scores(arguments, scores, task_baselines(config, settings.limit));
}

void run_eval(const EvalArguments& arguments, Ranks& ranks) {
  if (arguments.bos && arguments.no_bos) throw InputError("--bos and --no-bos are opposites; leave out one");
  ScoreSettings settings{.limit = arguments.limit, .bos = !arguments.no_bos};
  Checkpoint checkpoint;
  bool synthetic = false;
  ranks.together([&] {
    checkpoint = open_checkpoint(arguments.source.checkpoint);
    settings.checkpoint = checkpoint.directory.string();
    settings.step = checkpoint.info.step;
    if (!arguments.bos && !ImportRecord::of_checkpoint(checkpoint.directory).add_bos) settings.bos = false;
    synthetic = static_cast<bool>(checkpoint.load_config().data.task);
  });
  (synthetic ? run_synthetic_task : run_on_text)(arguments, checkpoint, settings, ranks);
}

}  // namespace

void add_eval_command(Command trainer) {
  const auto a = std::make_shared<EvalArguments>();
  const Command command = trainer.subcommand(
      "eval", "Score a trained model on the paper's benchmarks, its validation text or its synthetic task");
  add_model_options(command, a->source);
  command.option("--data", a->data, "A folder of TASK.jsonl or TASK.parquet; by default, data/eval").placeholder("DIR");
  command.option("--tasks", a->tasks, "Names with commas between; by default, all that the folder has")
      .placeholder("A,B");
  command.count("--limit", a->limit, 1, "Only the first records of each task");
  command.flag("--validation", a->validation,
               "Loss, bits per byte and loss by position on data.val; benchmarks then need --data or --tasks");
  command.count("--context", a->context, 1,
                "The most tokens that the model sees; by default, its training context, and four times that for loss "
                "by position");
  command.flag("--bos", a->bos, "Start texts with BOS, even for an imported model whose tokenizer does not");
  command.flag("--no-bos", a->no_bos, "Do not start texts with BOS, like the harness's add_bos_token=False");
  command.option("--samples", a->samples, "Also write each record's log-likelihoods, as JSON Lines")
      .placeholder("FILE");
  command.option("--stall-timeout", a->stall_timeout, "Under mpirun, end the job when a rank stalls this long")
      .placeholder("TIME");
  command.flag("--json", a->json, "Print JSON");
  command.action([a] {
    run_on_ranks(parse_duration(a->stall_timeout, "--stall-timeout"), [&](Ranks& ranks) { run_eval(*a, ranks); });
  });
}

}  // namespace facet::cli
