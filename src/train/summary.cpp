#include "train/summary.h"

#include <fmt/ranges.h>

#include <algorithm>
#include <cmath>

#include "facet/core/format.h"
#include "facet/core/log.h"
#include "facet/model/runtime.h"
#include "facet/ops/dense.h"
#include "facet/plan/flops.h"
#include "facet/train/train.h"
#include "model/internal/recompute.h"
#include "train/internal/stopwatch.h"
#include "train/muon.h"
#include "train/starting_weights.h"

namespace facet {
namespace {

std::string describe_layout(const ModelConfig& model) {
  std::map<std::string, int64_t> counts;
  for (int64_t layer = 0; layer < model.n_layers; ++layer) ++counts[model.kind_of(layer)];
  std::vector<std::string> parts;
  parts.reserve(counts.size());
  for (const auto& [kind, count] : counts) parts.push_back(fmt::format("{} {}", count, kind));
  std::string unused;
  for (const auto& [name, options] : model.options) {
    if (name != options.kind && !counts.contains(name)) unused += "; no layer uses the variant " + name;
  }
  return fmt::format("{} layers ({}) in the order {}{}", model.n_layers, fmt::join(parts, ", "),
                     fmt::join(model.layout, " "), unused);
}

std::string describe_optimizer(const MuonWork& muon, int ranks) {
  if (muon.items.empty()) return "AdamW";
  return fmt::format("Muon on {} matrices, at {:.3g} FLOPs a step{} beside the model's; AdamW on the rest",
                     muon.items.size(), muon.busiest_flops, ranks > 1 ? " on the busiest rank" : "");
}

// FLOP/s of a product like the SwiGLU's, cut down to take a few hundredths of a second.
double measure_product_rate(const RunSummary& run) {
  const Execution& execution = run.plan.execution;
  const int64_t rows = std::min<int64_t>(execution.micro_batch * run.config.train.context, 1024);
  const int64_t depth = std::min<int64_t>(run.config.model.d_model, 1024);
  const int64_t cols = std::min<int64_t>(run.config.model.ffn_width > 0 ? 2 * run.config.model.ffn_width : depth, 1024);
  double best = INFINITY;
  Workspace().run(run.device, {"timing a product"}, [&](Arena& arena) {
    const ops::Matmul product{.a = arena.take(execution.dtype, rows, depth),
                              .b = arena.take(execution.dtype, cols, depth),
                              .c = arena.take(execution.dtype, rows, cols),
                              .transpose_b = true};
    run.device.run(ops::Zero{product.a}, arena);
    run.device.run(ops::Zero{product.b}, arena);
    for (int attempt = 0; attempt < 4; ++attempt) {
      const Stopwatch watch;
      run.device.run(product, arena);
      if (!arena.planning()) best = std::min(best, watch.seconds());
    }
  });
  return 2.0 * static_cast<double>(rows * depth * cols) / best;
}

std::string estimate_cpu_time(const RunSummary& run, double flops_per_token, double optimizer_flops) {
  const TrainConfig& train = run.config.train;
  const int64_t steps = run.schedule.steps - run.steps_done;
  const int64_t validations = train.val_every > 0 ? ceil_div(steps, train.val_every) : 1;
  const double rate = measure_product_rate(run);
  // A forward pass is a third of a training pass.
  const double seconds_per_token = flops_per_token / (rate * run.ranks);
  const double replayed = static_cast<double>(replayed_blocks(run.plan.execution, run.config.model)) /
                          static_cast<double>(run.config.model.n_layers);
  const double step_seconds =
      seconds_per_token * static_cast<double>(train.batch_tokens) * (1 + replayed / 3) + optimizer_flops / rate;
  const double seconds = static_cast<double>(steps) * step_seconds + seconds_per_token / 3 *
                                                                         static_cast<double>(validations) *
                                                                         static_cast<double>(run.validation_tokens);
  constexpr double kDay = 86400;
  return fmt::format("the run would take at least {} ({} a step) at the {:.3g} GFLOP/s measured on this CPU{}",
                     human_duration(seconds),
                     step_seconds < 1 ? fmt::format("{:.0f} ms", 1e3 * step_seconds) : human_duration(step_seconds),
                     rate / 1e9, seconds > kDay ? "; use GPUs, a smaller model or fewer train.tokens" : "");
}

}  // namespace

std::string summarize(const RunSummary& run) {
  const ModelConfig& model = run.config.model;
  const TrainConfig& train = run.config.train;
  const MemoryPlan& plan = run.plan;
  const Parameters& parameters = run.model.parameters();
  const double executed = flops_per_token(run.model, train.context, FlopConvention::kExecuted);
  const int64_t tokens = run.schedule.steps * train.batch_tokens;
  const int64_t sequences = train.batch_tokens / train.context;
  const MuonWork muon = divide_muon_work(run.config.optimizer, parameters, run.ranks);

  std::vector<std::vector<std::string>> rows;
  const auto row = [&](const char* label, const std::string& text) { rows.push_back({label, text}); };
  row("model", fmt::format("{}: width {}, SwiGLU {}, vocabulary {}", run.config.name, model.d_model, model.ffn_width,
                           model.vocab_size));
  row("layout", describe_layout(model));
  row("parameters", fmt::format("{} non-embedding, {} in all", with_commas(parameters.non_embedding_count()),
                                with_commas(parameters.trained_count())));
  row("FLOPs", fmt::format("{:.4g} a token by the paper's appendix; {:.4g} executed, or {:.3g} for the run",
                           flops_per_token(run.model, train.context, FlopConvention::kAppendix), executed,
                           executed * static_cast<double>(tokens)));
  if (const std::string counted = pairs_counted(run.model, train.context); !counted.empty()) row("", counted);
  row("steps",
      fmt::format("{} of {} tokens, {} tokens in all; {} warm up and {} decay", with_commas(run.schedule.steps),
                  with_commas(train.batch_tokens), human_count(static_cast<double>(tokens)),
                  with_commas(run.schedule.warmup_steps), with_commas(run.schedule.decay_steps)));
  for (const DataSource& source : run.config.data.mix) {
    row(&source == run.config.data.mix.data() ? "mix" : "",
        fmt::format("{}, {:.4g}% of each step", source.name, 100 * source.share));
  }
  row("update", describe_optimizer(muon, run.ranks));
  row("device", fmt::format("{}{}, {}", run.ranks > 1 ? fmt::format("{} ranks, each ", run.ranks) : "",
                            run.device.info().name, name_of(plan.execution.dtype)));
  row("batch", fmt::format("{} x {} tokens; micro_batch {}, {}", sequences, train.context, plan.execution.micro_batch,
                           describe_recompute(replayed_blocks(plan.execution, model), model.n_layers)));
  row("memory", fmt::format("{} of {}{}", human_bytes(plan.total()), human_bytes(plan.available),
                            run.ranks > 1 ? " on each rank" : ""));
  row("", fmt::format("weights {}, gradients {}, optimizer {}, activations {}, reserved {}", human_bytes(plan.weights),
                      human_bytes(plan.gradients), human_bytes(plan.optimizer), human_bytes(plan.activations),
                      human_bytes(plan.reserved)));
  if (run.device.info().kind != "cuda") row("time", estimate_cpu_time(run, executed, muon.busiest_flops));
  return format_table(rows, 2);
}

void dry_run(const Config& config, const DryRunOptions& options) {
  const auto device = open_device(
      {.kind = options.gpu_bytes > 0 ? "cuda" : config.train.device, .planned_gpu_bytes = options.gpu_bytes});
  Model model(config.model);
  const Execution execution{.dtype = compute_type(config.train.precision, *device)};
  const MemoryPlan plan =
      plan_memory({*device, model, config, execution, options.place}, memory_for_rank(*device, options.place));
  fmt::print("{}",
             summarize({.config = config,
                        .model = model,
                        .device = *device,
                        .plan = plan,
                        .schedule = Schedule::from(config),
                        .ranks = options.place.size,
                        .validation_tokens = config.train.val_tokens *
                                             (config.data.task ? 1 : std::ssize(config.data.validation_sources()))}));
  std::fflush(stdout);
  if (const auto weights = StartingWeights::if_present(config, model.parameters())) {
    fmt::print("{}\n", weights->describe());
    weights->warn_of_other_tokenizer();
  } else if (!config.train.init_from.empty()) {
    log_warning("train.init_from: there are no weights at {} yet, so they were not checked", config.train.init_from);
  }
  require_fit(plan, config, *device);
}

}  // namespace facet
