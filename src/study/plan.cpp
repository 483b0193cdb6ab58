// The widths, budgets and grids that follow from a study file.

#include "study/plan.h"

#include <fmt/ranges.h>

#include <algorithm>
#include <cmath>

#include "config/internal/differences.h"
#include "facet/core/error.h"
#include "facet/core/format.h"
#include "facet/core/log.h"
#include "facet/train/schedule.h"
#include "study/file.h"
#include "study/index.h"

namespace facet {
namespace {

// The width that is nearest to the reference's parameters, which may be the layout's own.
int64_t matched_width(Config config, int64_t parameters, int64_t multiple, bool warns) {
  const auto miss = [&] { return std::abs(own_budget(config, FlopConvention::kAppendix).parameters - parameters); };
  const int64_t own_width = config.model.ffn_width;
  const int64_t own_miss = miss();
  config.model.ffn_width = matching_ffn_width(config.model, parameters, multiple);
  const int64_t width = own_miss <= miss() ? own_width : config.model.ffn_width;
  if (!warns || std::min(own_miss, miss()) <= parameters / 20) return width;
  if (own_width == 0) {
    log_warning("{} has no SwiGLU to widen, so its parameters stay unmatched; change its layers", config.name);
  } else {
    log_warning(
        "no multiple of {} as SwiGLU width brings {} within 5% of the reference's parameters; lower width_multiple, or "
        "change its mixers",
        multiple, config.name);
  }
  return width;
}

bool differ_in_ending_alone(const Config& a, const Config& b, const char* ignored_key = "") {
  Changes changes = differences({a}, {b});
  changes.erase(ignored_key);
  return std::ranges::all_of(changes, [](const auto& change) {
    return effect_of(change.first) == Effect::kEnding || effect_of(change.first) == Effect::kHousekeeping;
  });
}

// One arm at one size, by their places in the file.
struct Slot {
  size_t arm = 0;
  size_t size = 0;
};

class Planner {
 public:
  Planner(StudyFile file, MixerKinds kinds) : file_(std::move(file)), kinds_(std::move(kinds)) {
    for (const ArmEntry& arm : file_.arms) {
      try {
        layouts_.push_back(
            ConfigDocument::from_file(arm.config, std::filesystem::path(file_.document.source()).parent_path()));
      } catch (const InputError& error) {
        throw InputError("{}, arm {}: {}", file_.document.source(), arm.name, error.what());
      }
    }
    // The searches go up the ladder, whatever the order of the file.
    std::vector<std::pair<double, size_t>> order;
    order.reserve(file_.sizes.size());
    for (size_t size = 0; size < file_.sizes.size(); ++size) {
      order.emplace_back(total_flops(own_budget(reference_at(size), file_.study.convention)), size);
    }
    std::ranges::sort(order);
    const std::vector<SizeEntry> listed = file_.sizes;
    for (size_t size = 0; size < order.size(); ++size) file_.sizes[size] = listed[order[size].second];
  }

  const StudyFile& file() const { return file_; }

  bool keeps_own_length(Slot slot) const {
    return file_.arms[slot.arm].layer.sets_length() && !file_.sizes[slot.size].layer.sets_length();
  }

  // The size's target is the reference's config before tuning. `warm_up_of` is a size whose warm-up it takes.
  Config plan(Slot slot, const Json& settings, std::optional<size_t> warm_up_of = std::nullopt) const {
    const Study& study = file_.study;
    const Config reference_config = reference_at(slot.size);
    const Budget reference = own_budget(reference_config, study.convention);
    // As isoflop does, from the tokens that were asked for, before they are rounded to whole steps.
    const int64_t tokens = Json::parse(reference_config.resolved)["train"].value("tokens", reference.tokens);
    const bool own_length = keeps_own_length(slot);
    const bool own_width =
        settings.contains("model.ffn_width") || (file_.arms[slot.arm].layer.sets("model", "ffn_width") &&
                                                 !file_.sizes[slot.size].layer.sets("model", "ffn_width"));

    std::vector<std::string> settled = assignments_of(settings);
    // One step stands in for a layout's own length, which the budget replaces.
    if (!own_length) settled.emplace_back("train.steps=1");
    Config config = config_of(slot, settled);
    if (file_.width_multiple && !own_width) {
      config.model.ffn_width =
          matched_width(config, reference.parameters, *file_.width_multiple, settings.empty() && !warm_up_of);
    }
    settled.push_back(fmt::format("model.ffn_width={}", config.model.ffn_width));
    if (!own_length && study.equal_flops) {
      const double flops = reference.flops_per_token * static_cast<double>(tokens);
      settled.push_back(fmt::format("train.steps={}", budget_within(config, flops, study.convention).steps));
    } else if (!own_length) {
      settled.push_back(fmt::format("train.tokens={}", tokens));
    }
    config = config_of(slot, settled);
    if (!warm_up_of) return config;
    const int64_t steps = Schedule::from(plan({slot.arm, *warm_up_of}, settings)).warmup_steps;
    // A warm-up of 1 would mean the whole run.
    settled.push_back(fmt::format(
        "schedule.warmup={}", steps == 1 ? 1 / static_cast<double>(config.train.steps) : static_cast<double>(steps)));
    return config_of(slot, settled);
  }

 private:
  Config reference_at(size_t size) const { return config_of({file_.study.reference, size}, {}); }

  Config config_of(Slot slot, std::vector<std::string> settled) const {
    const ArmEntry& arm = file_.arms[slot.arm];
    const SizeEntry& size = file_.sizes[slot.size];
    const ConfigDocument& document = file_.document;
    try {
      ConfigDocument layout = layouts_[slot.arm];
      for (const ConfigLayer* layer : {&file_.layer, &arm.layer, &size.layer}) {
        layout.overlay(layer->changes, document, layer->prefix);
      }
      if (file_.tunes()) settled.emplace_back("train.val_split=report");
      settled.push_back("name=" + Json(arm.name).dump(-1, ' ', false, Json::error_handler_t::replace));
      return read_config(std::move(layout), settled, kinds_);
    } catch (const InputError& error) {
      std::string message = error.what();
      for (const std::string& assignment : settled) {
        const std::string flag = "--set " + shell_quote(assignment) + ": ";
        if (message.starts_with(flag)) message.replace(0, flag.size(), "under tune: ");
      }
      throw InputError("{}, arm {}{}{}: {}", document.source(), size.name, size.name.empty() ? "" : "/", arm.name,
                       message);
    }
  }

  StudyFile file_;
  MixerKinds kinds_;
  std::vector<ConfigDocument> layouts_;  // Of the arms. Trials are planned long after, when the files may have changed.
};

// It checks every setting of the grid, and leaves out the keys that mean nothing to this arm.
std::shared_ptr<const ArmTuning> plan_tuning(std::vector<TunedKey> keys,
                                             const std::function<Config(const Json&)>& config_with) {
  if (keys.empty()) return nullptr;
  const std::vector<Json> grid = grid_of(keys);
  std::vector<Config> configs;
  std::ranges::transform(grid, std::back_inserter(configs), config_with);
  std::erase_if(keys, [&](const TunedKey& key) {
    if (!key.name.starts_with("model.")) return false;
    return std::ranges::all_of(grid, [&](const Json& settings) {
      Json without = settings;
      without.erase(key.name);
      return differences({configs[&settings - grid.data()]}, {config_with(without)}).empty();
    });
  });
  if (keys.empty()) return nullptr;
  return std::make_shared<ArmTuning>(ArmTuning{std::move(keys), config_with});
}

void plan_arm(const std::shared_ptr<const Planner>& planner, Slot slot, Study& study) {
  const StudyFile& file = planner->file();
  const ArmEntry& entry = file.arms[slot.arm];
  Arm arm{.config = planner->plan(slot, Json::object()),
          .folder = folder_name(entry.name),
          .own_tokens = planner->keeps_own_length(slot) && slot.arm != study.reference,
          .size = file.sizes[slot.size].name};
  if (!arm.size.empty()) arm.folder = folder_name(arm.size) + "/" + arm.folder;

  // Sizes that differ in length alone share one stable phase, and so the warm-up of the shortest.
  std::optional<size_t> shortest;
  for (size_t size = 0; size < slot.size; ++size) {
    const size_t other = size * file.arms.size() + slot.arm;
    const Config& shorter = study.arms[other].config;
    const bool related =
        shortest ? study.arms[other].extends == arm.extends : differ_in_ending_alone(shorter, arm.config);
    if (!related) continue;
    shortest = shortest.value_or(size);
    arm.extends = other;
  }
  const auto config_with = [planner, slot, shortest](const Json& settings) {
    return planner->plan(slot, settings, shortest);
  };
  if (shortest) arm.config = config_with(Json::object());
  arm.budget = own_budget(arm.config, study.convention);
  arm.tuning = plan_tuning(entry.tune, config_with);
  study.arms.push_back(std::move(arm));
}

void check_tuning(const StudyFile& file, const Study& study) {
  for (const ArmEntry& entry : file.arms) {
    for (const TunedKey& key : entry.tune) {
      const auto uses = [&](const Arm& arm) {
        return arm.tuning && std::ranges::count(arm.tuning->keys, key.name, &TunedKey::name) > 0;
      };
      if (key.values.size() == 1 || std::ranges::any_of(study.arms, uses)) continue;
      throw InputError("{}: under tune, {} changes no arm that tunes it; check their layouts, or leave it out",
                       study.source, key.name);
    }
  }
  for (const Arm& arm : study.arms) {
    if (!arm.tuning ||
        (arm.config.train.val_tokens > 0 && (arm.config.data.task || !arm.config.data.validation_sources().empty())))
      continue;
    throw InputError(
        "{}, arm {}: tuning chooses by the validation loss; set data.val or a val in data.mix, and train.val_tokens "
        "above 0",
        study.source, full_name(arm));
  }
}

}  // namespace

std::string full_name(const Arm& arm) { return arm.size.empty() ? arm.config.name : arm.size + "/" + arm.config.name; }

std::vector<std::string> assignments_of(const Json& settings) {
  std::vector<std::string> assignments;
  for (const auto& [key, value] : settings.items()) {
    assignments.push_back(key + "=" + value.dump(-1, ' ', false, Json::error_handler_t::replace));
  }
  return assignments;
}

std::string show_settings(const Json& settings) { return fmt::format("{}", fmt::join(assignments_of(settings), ", ")); }

int64_t shared_steps(const Config& shorter, const Config& longer) {
  const Schedule a = Schedule::from(shorter);
  const Schedule b = Schedule::from(longer);
  const int64_t stable = a.last_stable_step();
  const bool shared = differ_in_ending_alone(shorter, longer, "schedule.warmup") && a.warmup_steps == b.warmup_steps &&
                      stable >= a.warmup_steps && stable <= b.last_stable_step() && stable < b.steps;
  return shared ? stable : 0;
}

Study load_study(const std::string& name, const std::vector<std::string>& overrides, const MixerKinds& kinds) {
  return load_study(name, overrides, kinds, [](const std::string&) { return std::filesystem::path(); });
}

Study load_study(const std::string& name, const std::vector<std::string>& overrides, const MixerKinds& kinds,
                 const std::function<std::filesystem::path(const std::string&)>& folder_of) {
  StudyFile given = read_study_file(name, overrides);
  if (given.study.convention == FlopConvention::kExecuted) {
    const std::filesystem::path folder = folder_of(given.study.name);
    if (!folder.empty() && is_study_folder(folder) &&
        read_study_index(folder).convention == FlopConvention::kFirstExecuted) {
      log_info("{} keeps the executed FLOPs of the kernels that began it", folder.string());
      given.study.convention = FlopConvention::kFirstExecuted;
    }
  }
  const auto planner = std::make_shared<const Planner>(std::move(given), kinds);
  const StudyFile& file = planner->file();
  Study study = file.study;
  for (size_t size = 0; size < file.sizes.size(); ++size) {
    if (!file.sizes[size].name.empty()) study.sizes.push_back(file.sizes[size].name);
    for (size_t arm = 0; arm < file.arms.size(); ++arm) plan_arm(planner, {arm, size}, study);
  }
  check_tuning(file, study);
  return study;
}

}  // namespace facet
