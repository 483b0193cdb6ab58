#include "train/loop.h"

#include <algorithm>
#include <cmath>

#include "data/internal/tokenizer_files.h"
#include "facet/core/error.h"
#include "facet/core/format.h"
#include "facet/core/log.h"
#include "train/internal/stop.h"
#include "train/state.h"

namespace facet {

TrainingLoop::TrainingLoop(ReadyRun run)
    : run_(std::move(run)),
      last_step_(std::min(run_.schedule.steps, run_.options.stop_after.value_or(run_.schedule.steps))),
      read_training_(run_.data.training()),
      progress_({.label = "step", .total = run_.schedule.steps, .start = run_.step, .silent = run_.folder == nullptr}) {
  // Until a save has been timed: 12 bytes for each parameter, to a slow disk.
  constexpr double kBytesPerSecond = 100e6;
  save_seconds_ = 12 * static_cast<double>(run_.stepper.parameters().trained_count()) / kBytesPerSecond;
}

TrainResult TrainingLoop::run() {
  std::optional<StepMetrics> last;
  const std::optional<double> initial_val_loss = validate_starting_weights();
  run_.stepper.load(run_.step + 1, read_training_);
  while (run_.step < last_step_ && interruption_.empty()) {
    const std::optional<StepMetrics> metrics = take_step();
    if (!metrics) break;
    last = metrics;
    run_.step = last->step;
    if (run_.step == 1) last->initial_val_loss = initial_val_loss;
    run_.saved = false;
    if (run_.data.validation_sequences() > 0 && due(run_.config.train.val_every)) validate(*last);
    if (run_.folder != nullptr) run_.folder->record(*last, read_gauges());
    show(*last);
    if (due(run_.config.train.checkpoint_every)) save();
  }
  if (!run_.saved && run_.step > 0) save();
  if (last) progress_.finish();
  // A signal that came during the last validation or save must still reach a caller that has more runs to do.
  if (interruption_.empty()) interruption_ = std::ranges::max(run_.ranks.exchange(StopSignals::received()));
  return {.step = run_.step,
          .finished = run_.step == run_.schedule.steps,
          .interruption = interruption_,
          .last = last,
          .checkpoint = run_.step > 0 ? checkpoint_directory(run_.options.out, run_.step) : ""};
}

bool TrainingLoop::due(int64_t every) const {
  return run_.step == run_.schedule.steps || (every > 0 && run_.step % every == 0);
}

// Reading them waits for the device and takes much of an event file, so a long run does it about a thousand times.
std::vector<Gauge> TrainingLoop::read_gauges() const {
  constexpr int64_t kReadings = 1000;
  std::vector<Gauge> all;
  if (!due(ceil_div(run_.schedule.steps, kReadings))) return all;
  for (int64_t layer = 0; layer < run_.config.model.n_layers; ++layer) {
    std::ranges::move(run_.stepper.model().mixer(layer).gauges(run_.stepper.device(), layer), std::back_inserter(all));
  }
  return all;
}

std::string_view TrainingLoop::reason_to_stop(double seconds_needed) const {
  const auto& limit = run_.options.time_limit;
  if (limit && run_.since_start.seconds() + seconds_needed + save_seconds_ >= *limit) return "the time limit";
  return StopSignals::received();
}

// A step can outlast a scheduler's notice, so a stop gives it up between micro-batches. Then nothing is returned.
std::optional<StepMetrics> TrainingLoop::take_step() {
  const Stopwatch watch;
  const int64_t step = run_.step + 1;
  const double lr = run_.schedule.lr(step);
  Ranks& ranks = run_.ranks;
  bool gave_up = false;
  const auto proceed = [&](double done) {
    if (done > 0) show_activity("next step", done);
    gave_up = !reason_to_stop(0).empty();
    return !gave_up;
  };
  ranks.beat("training");
  run_.stepper.issue(step, lr, {.proceed = std::ref(proceed), .on_progress = [&ranks] { ranks.beat("training"); }});
  if (step < last_step_) run_.stepper.load(step + 1, read_training_);
  const StepStats stats = run_.stepper.finish();
  step_seconds_ = watch.seconds();

  const int64_t val_every = run_.config.train.val_every;
  const bool validates = val_every > 0 && (step % val_every == 0 || (step + 1) % val_every == 0);
  const std::string_view reason = reason_to_stop(step_seconds_ + (validates ? validation_seconds_ : 0));
  if (ranks.sum(reason.empty() ? 0 : 1) > 0) {
    interruption_ = std::ranges::max(ranks.exchange(reason));
    if (ranks.sum(gave_up ? 1 : 0) > 0) return std::nullopt;
  }
  require_finite("loss", stats.loss, step);
  require_finite("gradient", stats.grad_norm, step);
  const int64_t batch_tokens = run_.config.train.batch_tokens;
  return StepMetrics{.step = step,
                     .tokens = step * batch_tokens,
                     .loss = stats.loss,
                     .lr = lr,
                     .grad_norm = stats.grad_norm,
                     .tokens_per_second = static_cast<double>(batch_tokens) / step_seconds_};
}

// Every rank has the same value.
void TrainingLoop::require_finite(const char* what, double value, int64_t step) {
  if (std::isfinite(value)) return;
  progress_.clear();
  throw Divergence("the {} of step {} is non-finite ({}), so training stopped and {}", what, step, value,
                   advice_after_divergence());
}

// A folder with a checkpoint cannot take another rate, and a branch cannot take another warm-up.
std::string TrainingLoop::advice_after_divergence() const {
  std::vector<std::filesystem::path> saved = list_checkpoints(run_.options.out);
  if (saved.empty()) {
    if (run_.branch && run_.step == run_.branch->step) {
      return "nothing was saved; the parent's weights fail at any rate, so branch from an earlier checkpoint";
    }
    return fmt::format("nothing was saved; try a lower optimizer.lr{}",
                       run_.branch ? "" : " or a longer schedule.warmup");
  }
  const double lower = run_.schedule.peak_lr / 3;
  // The weights that just failed would fail again at any rate.
  std::erase(saved, checkpoint_directory(run_.options.out, run_.step));
  if (saved.empty()) {
    return fmt::format("no earlier weights were kept; start again with --set optimizer.lr={:.3g} and a new --out",
                       lower);
  }
  return fmt::format(
      "the last good checkpoint is still {}; a single run can go on at a lower rate with --branch-from {} --set "
      "optimizer.lr={:.3g} and a new --out",
      saved.front().string(), shell_quote(saved.front().string()), lower);
}

// Over all ranks.
double TrainingLoop::summed_loss(const RunData::Validation& validation) {
  const Range share = run_.ranks.place().share_of(validation.sequences);
  const int64_t micro_batch = run_.execution.choices.micro_batch;
  double total = 0;
  for (int64_t done = 0; done < share.count; done += micro_batch) {
    run_.ranks.beat("validating");
    show_activity("validating", static_cast<double>(done) / static_cast<double>(share.count));
    total += run_.stepper.score({share.first + done, std::min(micro_batch, share.count - done)}, validation.read);
  }
  return run_.ranks.sum(total);
}

// Logs a result that is finite.
MixedLoss TrainingLoop::measure_validation() {
  const Stopwatch watch;
  std::vector<SourceLoss> sources;
  for (const RunData::Validation& validation : run_.data.validations()) {
    sources.push_back(validation.loss);
    sources.back().sum = summed_loss(validation);
  }
  MixedLoss mixed = mixed_loss(sources);
  if (!std::isfinite(mixed.loss)) return mixed;
  progress_.clear();
  std::string details = mixed.bits_per_byte ? fmt::format(", {:.4f} bits per byte", *mixed.bits_per_byte) : "";
  for (const auto& [name, loss] : mixed.by_source) details += fmt::format("; {} {:.4f}", name, loss);
  log_info("step {}: validation loss {:.4f}{}", run_.step, mixed.loss, details);
  validation_seconds_ = watch.seconds();
  return mixed;
}

// Weights that give no finite loss are left for the first step to report.
std::optional<double> TrainingLoop::validate_starting_weights() {
  if (run_.step > 0 || run_.config.train.init_from.empty() || run_.data.validation_sequences() == 0)
    return std::nullopt;
  const double loss = measure_validation().loss;
  return std::isfinite(loss) ? std::optional(loss) : std::nullopt;
}

void TrainingLoop::validate(StepMetrics& metrics) {
  const MixedLoss mixed = measure_validation();
  require_finite("validation loss", mixed.loss, run_.step);
  metrics.val_loss = mixed.loss;
  metrics.val_bits_per_byte = mixed.bits_per_byte;
  metrics.val_loss_by_source = mixed.by_source;
}

void TrainingLoop::save() {
  const Stopwatch watch;
  if (run_.folder == nullptr) {
    save_state(run_.stepper, {}, run_.ranks);
  } else {
    const CheckpointInfo info{.step = run_.step,
                              .tokens = run_.step * run_.config.train.batch_tokens,
                              .schedule = run_.schedule,
                              .fingerprints = run_.data.fingerprints(),
                              .execution = run_.execution};
    progress_.clear();
    const auto directory = run_.folder->add_checkpoint(info, [&](const Checkpoint& draft) {
      save_state(run_.stepper, draft, run_.ranks);
      write_file_atomically(draft.config_file(), run_.config_text);
      write_branch(run_.branch, draft.directory);
      write_tokenizer_files(run_.data.tokenizer(), draft.directory);
      run_.ranks.beat("finishing a checkpoint");
    });
    run_.folder->prune(run_.config.train.keep_checkpoints);
    log_info("step {}: saved {}", run_.step, directory.string());
  }
  // The others wait here, where the watchdog knows why, and not inside their next step.
  save_seconds_ = run_.ranks.exchange_numbers(watch.seconds()).front();
  run_.saved = true;
}

void TrainingLoop::show(const StepMetrics& metrics) {
  status_ = fmt::format("loss {:.4f}  {} tokens/s", metrics.loss, human_count(metrics.tokens_per_second));
  const double peak = run_.stepper.device().info().peak_flops * run_.ranks.place().size;
  if (peak > 0 && run_.execution.choices.dtype == DType::kBF16) {
    status_ += fmt::format("  {:.1f}% utilisation", 100 * metrics.tokens_per_second * run_.flops_per_token / peak);
  }
  progress_.update(metrics.step, status_);
  since_shown_ = {};
}

// Signs of life during a long step or validation.
void TrainingLoop::show_activity(std::string_view activity, double done) {
  constexpr double kQuietSeconds = 5;
  if (since_shown_.seconds() < kQuietSeconds) return;
  progress_.update(run_.step,
                   fmt::format("{}{}{} {:.0f}%", status_, status_.empty() ? "" : "  ", activity, 100 * done));
}

}  // namespace facet
