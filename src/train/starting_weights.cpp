#include "train/starting_weights.h"

#include <fmt/ranges.h>

#include <algorithm>
#include <memory>
#include <nlohmann/json.hpp>

#include "config/internal/differences.h"
#include "convert/internal/model_folder.h"
#include "data/internal/tokenizer_files.h"
#include "facet/core/error.h"
#include "facet/core/format.h"
#include "facet/core/log.h"

namespace facet {
namespace {

template <class Read>
auto blaming_init_from(const Read& read) {
  try {
    return read();
  } catch (const InputError& error) {
    throw InputError("train.init_from: {}", error.what());
  }
}

WeightSource open_weights_file(const std::filesystem::path& path) {
  const auto file = std::make_shared<SafetensorsReader>(path);
  WeightSource source{.path = path,
                      .read = [file](const Parameter& wanted) { return file->floats(wanted.name, wanted.shape); }};
  for (const auto& [name, tensor] : file->index().tensors) source.shapes[name] = tensor.shape;
  return source;
}

WeightSource open_transformers_weights(const std::filesystem::path& path) {
  const auto folder = std::make_shared<ModelFolder>(path);
  return {.path = path,
          .shapes = folder->shapes(),
          .read = [folder](const Parameter& wanted) { return folder->floats(wanted.name); },
          .config = folder->config()};
}

// Their embedding and MLP have our names, so the rest would otherwise be offered a fresh start.
void refuse_transformers_names(const WeightSource& source) {
  for (const auto& entry : source.shapes) {
    const std::string local = entry.first.substr(layer_prefix(entry.first).size());
    for (const char* theirs :
         {"input_layernorm.", "self_attn.", "linear_attn.", "backbone.", "model.language_model."}) {
      if (!local.starts_with(theirs)) continue;
      throw InputError("{} names its tensors as transformers does ({}); name the model's folder, with its config.json",
                       source.path.string(), entry.first);
    }
  }
}

WeightSource open_weight_source(const std::filesystem::path& path, Verify verify) {
  std::error_code ignored;
  if (is_model_folder(path)) return open_transformers_weights(path);
  if (is_checkpoint_or_run(path)) {
    const Checkpoint checkpoint = open_checkpoint(path, verify);
    WeightSource source = open_weights_file(checkpoint.weights_file());
    source.path = checkpoint.directory;
    source.config = checkpoint.load_config();
    return source;
  }
  if (!exists(path, ignored) || is_directory(path, ignored)) {
    throw InputError("{} {}; name a safetensors file, a checkpoint, a run folder or a transformers model's folder",
                     path.string(), exists(path, ignored) ? "holds no model" : "does not exist");
  }
  WeightSource source = open_weights_file(path);
  refuse_transformers_names(source);
  return source;
}

// The tensors that no glob covers, by how the source's compare with the model's.
struct TensorFit {
  TensorNames fitting;
  TensorNames missing;
  TensorNames extra;
  TensorNames reshaped;
  std::string example;  // Of another shape.
};

TensorFit fit_tensors(const WeightSource& source, const Parameters& parameters, const std::vector<std::string>& globs) {
  const auto fresh = [&](const std::string& name) {
    return std::ranges::any_of(globs, [&](const std::string& glob) { return glob_matches(glob, name); });
  };
  TensorFit fit;
  for (const auto& entry : source.shapes) {
    if (!fresh(entry.first)) fit.extra.insert(entry.first);
  }
  for (const Parameter& parameter : parameters.all()) {
    if (fresh(parameter.name)) continue;
    if (fit.extra.erase(parameter.name) == 0) {
      fit.missing.insert(parameter.name);
    } else if (const Shape& stored = source.shapes.at(parameter.name); stored == parameter.shape) {
      fit.fitting.insert(parameter.name);
    } else {
      fit.reshaped.insert(parameter.name);
      if (!fit.example.empty()) continue;
      fit.example = fmt::format("{} is {} there and {} here", parameter.name, format_shape(stored),
                                format_shape(parameter.shape));
    }
  }
  return fit;
}

// As little as will do, but for a mixer that both gains and loses tensors: it is of another kind, and goes as a whole.
std::vector<std::string> globs_to_suggest(const TensorFit& fit) {
  const auto any_under = [](const TensorNames& names, const std::string& prefix) {
    const auto next = names.lower_bound(prefix);
    return next != names.end() && next->starts_with(prefix);
  };
  TensorNames patterns;
  for (const TensorNames* names : {&fit.missing, &fit.extra, &fit.reshaped}) {
    for (const std::string& name : *names) {
      const std::string layer = layer_prefix(name);
      const std::string mixer = layer + "mixer.";
      const bool replaced =
          any_under(fit.missing, mixer) && (any_under(fit.extra, mixer) || any_under(fit.reshaped, mixer));
      if (!layer.empty() && !any_under(fit.fitting, layer)) {
        patterns.insert(layer + "*");
      } else {
        patterns.insert(replaced && name.starts_with(mixer) ? mixer + "*" : name);
      }
    }
  }
  return merge_layers(patterns);
}

std::string tensor_section(const std::string& heading, const TensorNames& names) {
  return names.empty() ? "" : fmt::format("\n  {}:\n    {}", heading, fmt::join(describe_tensors(names), "\n    "));
}

void require_tensors_fit(const TensorFit& fit, const WeightSource& source, std::vector<std::string> globs) {
  const std::vector<std::string> more = globs_to_suggest(fit);
  if (more.empty()) return;
  globs.insert(globs.end(), more.begin(), more.end());
  const std::string list = nlohmann::json(globs).dump(-1, ' ', false, nlohmann::json::error_handler_t::replace);
  throw InputError(
      "train.init_from: {} does not fit this model{}{}{}\nUse the config that the weights were made with{}.",
      source.path.string(), tensor_section("it lacks", fit.missing), tensor_section("the model lacks", fit.extra),
      tensor_section(fmt::format("of another shape ({})", fit.example), fit.reshaped),
      fit.fitting.empty() ? "" : ", or start these afresh with --set " + shell_quote("train.init_fresh=" + list));
}

void require_globs_match(const std::vector<std::string>& globs, const WeightSource& source,
                         const Parameters& parameters) {
  std::vector<std::string> names;
  for (const Parameter& parameter : parameters.all()) names.push_back(parameter.name);
  for (const auto& entry : source.shapes) names.push_back(entry.first);
  const auto matches_any = [&](const std::string& glob) {
    return std::ranges::any_of(names, [&](const std::string& name) { return glob_matches(glob, name); });
  };
  for (const std::string& glob : globs) {
    if (matches_any(glob)) continue;
    std::vector<std::string> near{glob + ".*", "*." + glob, "*." + glob + ".*"};
    std::erase_if(near, [&](const std::string& other) { return !matches_any(other); });
    if (near.empty()) {
      near = names;
      for (const std::string& name : names) {
        for (size_t dot = 0; (dot = name.find('.', dot + 1)) != std::string::npos;)
          near.push_back(name.substr(0, dot) + ".*");
      }
    }
    throw InputError(
        "train.init_fresh: \"{:.200}\" matches no tensor of this model or of {}; a glob must match a whole name, as "
        "\"{}\" does",
        glob, source.path.string(), nearest_word(glob, near));
  }
}

// Either may have more pieces at its end. One that is absent or cannot be read proves nothing.
bool give_ids_other_meanings(const std::filesystem::path& first, const std::filesystem::path& second) try {
  const Tokenizer a(find_tokenizer_file(first), {.needed = false});
  const Tokenizer b(find_tokenizer_file(second), {.needed = false});
  for (int32_t id = 0; id < std::min(a.vocab_size(), b.vocab_size()); ++id) {
    if (a.piece(id) != b.piece(id)) return true;
  }
  return false;
} catch (const InputError&) {
  return false;
}

}  // namespace

StartingWeights::StartingWeights(const std::filesystem::path& path, Verify verify, const Config& config,
                                 const Parameters& parameters)
    : source_(blaming_init_from([&] { return open_weight_source(path, verify); })),
      config_(config),
      parameters_(parameters) {
  const std::vector<std::string>& globs = config.train.init_fresh;
  require_globs_match(globs, source_, parameters);
  TensorFit fit = fit_tensors(source_, parameters, globs);
  require_tensors_fit(fit, source_, globs);
  kept_ = std::move(fit.fitting);
}

std::optional<StartingWeights> StartingWeights::if_present(const Config& config, const Parameters& parameters) {
  const std::filesystem::path path = config.train.init_from;
  std::error_code ignored;
  if (!exists(path, ignored) ||
      (exists(path / "checkpoints", ignored) && !holds_safetensors(path) && list_checkpoints(path).empty())) {
    return std::nullopt;
  }
  return StartingWeights(path, Verify::kNothing, config, parameters);
}

std::vector<float> StartingWeights::read(const Parameter& parameter) const {
  return blaming_init_from([&] { return source_.read(parameter); });
}

void StartingWeights::warn_of_other_tokenizer() const {
  const std::string& tokenizer = config_.data.tokenizer;
  const auto kept_embedding = [&](const Parameter& parameter) { return parameter.embedding && keeps(parameter); };
  if (!source_.config || tokenizer.empty() || std::ranges::none_of(parameters_.all(), kept_embedding) ||
      !give_ids_other_meanings(source_.path, tokenizer)) {
    return;
  }
  log_warning(
      "data.tokenizer, {}, numbers its pieces otherwise than the tokenizer of train.init_from; prepare the data with "
      "`trainer prepare --tokenizer {}`, or start the embedding afresh",
      tokenizer, shell_quote(source_.path.string()));
}

std::string StartingWeights::describe() const {
  TensorNames fresh;
  TensorNames unused;
  for (const auto& entry : source_.shapes) unused.insert(entry.first);
  int64_t kept_values = 0;
  int64_t fresh_values = 0;
  for (const Parameter& parameter : parameters_.all()) {
    unused.erase(parameter.name);
    (keeps(parameter) ? kept_values : fresh_values) += parameter.size();
    if (!keeps(parameter)) fresh.insert(parameter.name);
  }
  const auto counted = [](const char* what, const TensorNames& names, int64_t values) {
    return tensor_section(fmt::format("{} ({} tensor{}, {} values)", what, names.size(), names.size() > 1 ? "s" : "",
                                      with_commas(values)),
                          names);
  };
  std::string text = "starting from the weights of " + source_.path.string() + counted("kept", kept_, kept_values) +
                     counted("fresh", fresh, fresh_values) + tensor_section("left behind", unused);
  if (!source_.config) return text;
  // Such as another rope_base, which no shape shows.
  for (const auto& [key, change] : differences({*source_.config}, {config_})) {
    if (!key.starts_with("model.")) continue;
    text += fmt::format("\n  changed: {} was {:.200}, and is now {:.200}", key, change.before, change.after);
  }
  return text;
}

}  // namespace facet
