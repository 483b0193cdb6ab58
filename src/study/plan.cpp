// A study file's keys, and the widths and budgets that follow from them.

#include <fmt/ranges.h>

#include <algorithm>
#include <cmath>
#include <set>

#include "config/internal/document.h"
#include "facet/core/error.h"
#include "facet/core/format.h"
#include "facet/core/log.h"
#include "facet/study/study.h"

namespace facet {
namespace {

constexpr std::array kConfigSections{"model", "data", "train", "optimizer", "schedule"};

// An arm as the file gives it.
struct ArmEntry {
  std::string name;
  std::string config;
  Json changes;

  bool sets(const char* section, const char* key) const {
    return changes.contains(section) && changes[section].contains(key);
  }
  bool sets_length() const { return sets("train", "tokens") || sets("train", "steps"); }
};

// The sections of a config that a study, or one of its arms, lays over a layout's own.
Json take_config_sections(Section& section, const Json& given) {
  Json changes = Json::object();
  for (const char* name : kConfigSections) {
    section.pass_on(name);
    if (given.contains(name)) changes[name] = given[name];
  }
  if (changes.contains("train") && changes["train"].contains("seed")) {
    section.fail("train", "leave out its seed, and list those of the study in \"seeds\"");
  }
  return changes;
}

std::vector<ArmEntry> read_arms(Section& root, const Json& given) {
  std::vector<ArmEntry> arms;
  if (given.is_object()) {
    Section all = root.child("arms");
    for (const auto& [name, value] : given.items()) {
      std::optional<Section> arm = all.optional_child(name);
      if (arm) arms.push_back({name, arm->text("config", name), take_config_sections(*arm, value)});
    }
  } else {
    for (const std::string& file : root.texts("arms")) {
      const std::filesystem::path path(file);
      arms.push_back({(path.extension() == ".json" ? path.stem() : path.filename()).string(), file, Json::object()});
    }
  }
  if (arms.empty() || std::ssize(arms) > kMaxArms) {
    root.fail("arms", fmt::format(R"(a study needs 1 to {} layouts, such as ["attention", "kda_linsimp"])", kMaxArms));
  }
  return arms;
}

// Any name becomes one plain word, which cannot be a hidden folder or one of the study's own files.
std::string folder_name(std::string name) {
  const auto unsafe = [](unsigned char c) { return c < 0x80 && std::isalnum(c) == 0 && c != '-'; };
  std::ranges::replace_if(name, unsafe, '_');
  return name;
}

void check_arm_names(const std::vector<ArmEntry>& arms, const Section& root) {
  std::set<std::string> folders;
  for (const ArmEntry& arm : arms) {
    if (arm.name.empty() || std::ssize(arm.name) > kMaxArmNameBytes) {
      root.fail("arms", fmt::format("each name must have 1 to {} bytes", kMaxArmNameBytes));
    }
    if (!folders.insert(folder_name(arm.name)).second) {
      root.fail("arms", fmt::format("two would share the folder {}; rename one", folder_name(arm.name)));
    }
  }
}

size_t read_reference(Section& root, const std::vector<ArmEntry>& arms) {
  const std::string wanted = root.text("reference", arms.front().name);
  std::vector<std::string> names;
  for (const ArmEntry& arm : arms) {
    if (wanted == arm.name || wanted == arm.name + ".json") return names.size();
    names.push_back(arm.name);
  }
  root.fail("reference", fmt::format("it must be one of the arms: {}", fmt::join(names, ", ")));
}

std::vector<int64_t> read_seeds(Section& root) {
  std::vector<int64_t> seeds = root.counts("seeds", {0, 1, 2}, 0, 1'000'000'000'000'000);
  if (seeds.empty() || std::ssize(seeds) > kMaxSeeds || std::set(seeds.begin(), seeds.end()).size() != seeds.size()) {
    root.fail("seeds", fmt::format("it must be a list of 1 to {} different seeds, such as [0, 1, 2]", kMaxSeeds));
  }
  return seeds;
}

std::optional<Benchmarks> read_benchmarks(Section& root) {
  std::optional<Section> eval = root.optional_child("eval");
  if (!eval) return std::nullopt;
  return Benchmarks{{.folder = eval->text("data", "data/eval"),
                     .names = eval->texts("tasks"),
                     .limit = eval->count_or("limit", "all", std::nullopt, 1'000'000'000)},
                    eval->count_or("context", "train", std::nullopt, kMaxContext)};
}

// The file, read but not yet planned.
struct StudyFile {
  ConfigDocument document;
  Json changes;
  std::vector<ArmEntry> arms;
  std::optional<int64_t> width_multiple;  // Present if parameters are matched.

  Config config_of(const ArmEntry& arm, std::vector<std::string> settled, const MixerKinds& kinds) const try {
    auto layout = ConfigDocument::from_file(arm.config, std::filesystem::path(document.source()).parent_path());
    layout.overlay(changes, document, "");
    layout.overlay(arm.changes, document, "arms." + arm.name + ".");
    settled.push_back("name=" + Json(arm.name).dump(-1, ' ', false, Json::error_handler_t::replace));
    return read_config(std::move(layout), settled, kinds);
  } catch (const InputError& error) {
    throw InputError("{}, arm {}: {}", document.source(), arm.name, error.what());
  }
};

// A --set that every arm overrides would do nothing, and a trial meant to take minutes would take days.
void refuse_shadowed_overrides(const StudyFile& file) {
  const Json leaves = file.changes.flatten();
  for (const auto& leaf : leaves.items()) {
    const Json::json_pointer pointer(leaf.key());
    std::string key = leaf.key().substr(std::min<size_t>(1, leaf.key().size()));
    std::ranges::replace(key, '/', '.');
    const bool length = key == "train.tokens" || key == "train.steps";
    const auto shadows = [&](const ArmEntry& arm) {
      return length ? arm.sets_length() : arm.changes.contains(pointer);
    };
    if (file.document.origin(key).starts_with("--set ") && std::ranges::all_of(file.arms, shadows)) {
      throw InputError("{} would do nothing, as every arm of {} has its own; set arms.NAME.{} for each",
                       file.document.origin(key), file.document.source(), key);
    }
  }
}

// The width that is nearest to the reference's parameters, which may be the layout's own.
int64_t matched_width(Config config, int64_t parameters, int64_t multiple) {
  const auto miss = [&] { return std::abs(own_budget(config, FlopConvention::kAppendix).parameters - parameters); };
  const int64_t own_width = config.model.ffn_width;
  const int64_t own_miss = miss();
  config.model.ffn_width = matching_ffn_width(config.model, parameters, multiple);
  const int64_t width = own_miss <= miss() ? own_width : config.model.ffn_width;
  if (std::min(own_miss, miss()) <= parameters / 20) return width;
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

void plan_arms(const StudyFile& file, const MixerKinds& kinds, Study& study) {
  const Config reference_config = file.config_of(file.arms[study.reference], {}, kinds);
  const Budget reference = own_budget(reference_config, study.convention);
  // As isoflop does, from the tokens that were asked for, before they are rounded to whole steps.
  const int64_t tokens = Json::parse(reference_config.resolved)["train"].value("tokens", reference.tokens);
  for (const ArmEntry& entry : file.arms) {
    const bool is_reference = study.arms.size() == study.reference;
    const bool own_tokens = entry.sets_length();
    // One step stands in for a layout's own length, which the budget replaces.
    Config config = file.config_of(
        entry, own_tokens ? std::vector<std::string>{} : std::vector<std::string>{"train.steps=1"}, kinds);
    const bool matched = file.width_multiple && !is_reference && !entry.sets("model", "ffn_width");
    if (matched) config.model.ffn_width = matched_width(config, reference.parameters, *file.width_multiple);

    std::vector<std::string> settled{fmt::format("model.ffn_width={}", config.model.ffn_width)};
    if (!own_tokens && study.equal_flops) {
      const double flops = reference.flops_per_token * static_cast<double>(tokens);
      settled.push_back(fmt::format("train.steps={}", budget_within(config, flops, study.convention).steps));
    } else if (!own_tokens) {
      settled.push_back(fmt::format("train.tokens={}", tokens));
    }
    config = file.config_of(entry, settled, kinds);
    study.arms.push_back(
        {config, folder_name(entry.name), own_budget(config, study.convention), own_tokens && !is_reference});
  }
}

}  // namespace

Study load_study(const std::string& name, const std::vector<std::string>& overrides, const MixerKinds& kinds) {
  StudyFile file{ConfigDocument::from_file(name)};
  for (const std::string& assignment : overrides) file.document.apply_override(assignment);
  const Json& given = file.document.root();
  Section::State state{file.document};
  Section root(state, {});
  Study study{.name = root.text("name", "study"), .source = file.document.source()};
  file.arms = read_arms(root, given.value("arms", Json()));
  check_arm_names(file.arms, root);
  study.reference = read_reference(root, file.arms);
  study.equal_flops = root.choice("budget", "equal_flops", {"equal_flops", "equal_tokens"}) == "equal_flops";
  study.convention =
      flop_convention_named(root.choice("convention", name_of(study.convention), flop_convention_names()));
  const int64_t multiple = root.count("width_multiple", kWidthMultiple, 1, 1 << 16);
  if (root.flag("match_parameters", true)) file.width_multiple = multiple;
  study.seeds = read_seeds(root);
  study.benchmarks = read_benchmarks(root);
  file.changes = take_config_sections(root, given);
  state.refuse_unknown_keys();
  refuse_shadowed_overrides(file);
  plan_arms(file, kinds, study);
  return study;
}

std::string describe_study(const Study& study) {
  const Budget& reference = study.arms[study.reference].budget;
  const auto flops = [](const Budget& budget) { return budget.flops_per_token * static_cast<double>(budget.tokens); };
  const auto excess = [](double value, double base) { return fmt::format("{:+.2f}%", 100 * (value / base - 1)); };
  std::vector<std::vector<std::string>> rows{
      {"arm", "context", "SwiGLU", "parameters", "vs ref", "steps", "tokens", "FLOPs", "vs ref"}};
  std::vector<std::string> fixed;
  std::string counted;
  for (const Arm& arm : study.arms) {
    const Budget& budget = arm.budget;
    rows.push_back({budget.name, std::to_string(budget.context), std::to_string(budget.ffn_width),
                    with_commas(budget.parameters),
                    excess(static_cast<double>(budget.parameters), static_cast<double>(reference.parameters)),
                    with_commas(budget.steps), human_count(static_cast<double>(budget.tokens)),
                    fmt::format("{:.3g}", flops(budget)), excess(flops(budget), flops(reference))});
    if (!budget.counted.empty()) counted += fmt::format("FLOPs of {}: {}.\n", budget.name, budget.counted);
    if (arm.own_tokens) fixed.push_back(budget.name);
  }
  return fmt::format(
      "Study {}: {} runs, with seeds {}, at the {} of {}.\n{}Parameters exclude embeddings, and FLOPs "
      "follow the {} convention.\n{}\n{}",
      study.name, study.arms.size() * study.seeds.size(), fmt::join(study.seeds, ", "),
      study.equal_flops ? "FLOPs" : "tokens", reference.name,
      fixed.empty() ? "" : fmt::format("Tokens are fixed by the file for {}.\n", fmt::join(fixed, ", ")),
      name_of(study.convention), counted, format_table(rows));
}

}  // namespace facet
