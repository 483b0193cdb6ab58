#include "facet/train/train.h"

#include "commands.h"
#include "facet/core/error.h"
#include "facet/core/log.h"
#include "facet/train/units.h"

namespace facet::cli {
namespace {

struct TrainArguments {
  ConfigArguments config;
  JobArguments job;
  std::string branch_from;
  std::optional<int64_t> stop_after;
  bool dry_run = false;
  std::string gpu_memory;
  std::optional<int64_t> ranks;
};

constexpr int64_t kMaxPlannedRanks = 1 << 20;

DryRunOptions dry_run_options(const TrainArguments& arguments, const Place& place) {
  if (arguments.ranks > kMaxPlannedRanks) throw InputError("--ranks must be at most {}", kMaxPlannedRanks);
  return {.place = arguments.ranks ? Place{.size = static_cast<int>(*arguments.ranks)} : place,
          .gpu_bytes = arguments.gpu_memory.empty() ? 0 : parse_bytes(arguments.gpu_memory, "--gpu-memory")};
}

TrainOptions train_options(const TrainArguments& arguments, const Config& config) {
  if (!arguments.gpu_memory.empty() || arguments.ranks) {
    throw InputError("--gpu-memory and --ranks only plan, so add --dry-run; to train on several ranks use mpirun");
  }
  return {.out = arguments.job.folder_for(config.name),
          .branch_from = arguments.branch_from,
          .stop_after = arguments.stop_after,
          .time_limit = arguments.job.seconds_allowed()};
}

void print_outcome(const TrainResult& result) {
  if (!result.finished) {
    log_info("stopped{} after step {}; the same command resumes{}",
             result.interruption.empty() ? "" : " by " + result.interruption, result.step,
             result.interruption.empty() ? " with a later --stop-after or none" : "");
  }
  if (result.checkpoint.empty()) return;
  fmt::print("step {}", result.step);
  if (result.last) fmt::print("  loss {:.4f}", result.last->loss);
  if (result.last && result.last->val_loss) fmt::print("  val_loss {:.4f}", *result.last->val_loss);
  fmt::print("  checkpoint {}\n", result.checkpoint.string());
}

void run_training(const TrainArguments& arguments, Ranks& ranks) {
  Config config;
  TrainOptions options;
  ranks.together([&] {
    config = arguments.config.load();
    if (!arguments.dry_run) {
      options = train_options(arguments, config);
    } else if (ranks.place().leads()) {
      dry_run(config, dry_run_options(arguments, ranks.place()));
    }
  });
  if (arguments.dry_run) return;
  const TrainResult result = train(config, options, ranks);
  if (ranks.place().leads()) print_outcome(result);
}

}  // namespace

void add_train_command(Command trainer) {
  auto arguments = std::make_shared<TrainArguments>();
  arguments->config.add_to(trainer);
  arguments->job.add_to(trainer);
  trainer.count("--stop-after", arguments->stop_after, 1, "Checkpoint and exit after this step, keeping the schedule")
      .placeholder("STEP");
  trainer.option("--branch-from", arguments->branch_from, "Start --out from a stable checkpoint of another run")
      .placeholder("PATH");
  trainer.flag("--dry-run", arguments->dry_run, "Print layout, parameters, FLOPs, steps and memory; needs no data");
  trainer.option("--gpu-memory", arguments->gpu_memory, "With --dry-run, plan for GPUs of this size, such as 24GB")
      .placeholder("SIZE");
  trainer.count("--ranks", arguments->ranks, 1, "With --dry-run, plan for this many ranks");
  trainer.action([arguments] { arguments->job.run([&](Ranks& ranks) { run_training(*arguments, ranks); }); });
}

}  // namespace facet::cli
