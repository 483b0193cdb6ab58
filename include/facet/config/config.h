#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <filesystem>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace facet {

class Mixer;
class Section;
struct MixerSetup;

// Builds one layer's mixer with the options of its config section.
using MixerFactory = std::function<std::unique_ptr<Mixer>(const MixerSetup&)>;

// The mixers that a layout may name. Each reads and checks its own section of "model".
using MixerKinds = std::map<std::string, std::function<MixerFactory(Section&)>>;

// The sections that every resolved config spells out. Any other kind's is there only if it is given or used.
inline constexpr std::array<std::string_view, 4> kBuiltInMixers{"attention", "kda", "linsimp", "winsimp"};

// What a name in the layout stands for: a kind of mixer, or a variant of one.
struct LayerOptions {
  std::string kind;
  int64_t input_conv = 0;   // Taps, or 0 for no convolution before the mixer.
  std::string json = "{}";  // Every option as the layer has it, defaults included.
};

struct ModelConfig {
  int64_t vocab_size = 0;
  int64_t d_model = 0;
  int64_t n_layers = 0;
  int64_t ffn_width = 0;  // 0 for blocks without a SwiGLU.
  double norm_eps = 0;
  bool tie_embeddings = true;
  std::vector<std::string> layout;
  std::map<std::string, MixerFactory> mixers;  // By kind or variant, as is `options`.
  std::map<std::string, LayerOptions> options;
  bool mask_documents = false;            // train.mask_documents
  std::optional<int32_t> document_token;  // data.document_token. Absent while it is "auto".

  // The layer's name in the layout, which may be a variant's.
  const std::string& kind_of(int64_t layer) const { return layout[layer % layout.size()]; }
  LayerOptions options_of(int64_t layer) const {
    const auto found = options.find(kind_of(layer));
    return found == options.end() ? LayerOptions{kind_of(layer)} : found->second;
  }
};

// A synthetic task, which takes the place of the data files. docs/tasks.md describes each kind.
struct TaskConfig {
  static constexpr const char* kRecall = "recall";
  static constexpr const char* kRecentFar = "recent_far";
  static constexpr const char* kMqar = "mqar";
  static constexpr const char* kMatch3 = "match3";

  std::string kind;  // Empty for none.
  int64_t keys = 0;
  int64_t values = 0;
  int64_t pairs = 0;    // In one sequence.
  int64_t recent = 0;   // recent_far: the length of a question.
  int64_t far = 0;      // recent_far: the fewest tokens between the facts and the questions.
  int64_t modulus = 0;  // match3

  explicit operator bool() const { return !kind.empty(); }
  static int64_t fact_span(int64_t context) { return context / 4; }
  int64_t answers(int64_t context) const;  // In one sequence.
};

// One source of data.mix or, with no name, data.train and data.val.
struct DataSource {
  std::string name;
  std::vector<std::string> train;
  std::vector<std::string> val;  // May be empty.
  std::string format;
  double share = 1;  // Its weight over the sum of the weights.

  // The config key of a part, such as "train".
  std::string key(const std::string& part) const { return (name.empty() ? "data." : "data.mix." + name + ".") + part; }
};

struct DataConfig {
  std::vector<std::string> train;  // Globs, relative to the current folder.
  std::vector<std::string> val;    // May be empty.
  std::string tokenizer;           // May be empty.
  std::string format;
  bool shuffle = true;
  TaskConfig task;
  std::vector<DataSource> mix;  // In the order of their names. With any, `train` and `val` are empty.

  std::vector<DataSource> sources() const;  // At least one.
  // Those that have `val`, with shares that sum to 1 again. If none of them has a weight, the shares are equal.
  std::vector<DataSource> validation_sources() const;
};

struct TrainConfig {
  int64_t context = 0;
  int64_t batch_tokens = 0;            // A multiple of context.
  std::optional<int64_t> micro_batch;  // In sequences. Absent means auto.
  int64_t steps = 0;                   // From "steps", or "tokens" rounded down to whole steps.
  uint64_t seed = 0;
  std::string device;     // auto, cpu or cuda
  std::string precision;  // auto, bf16 or fp32
  std::string recompute;  // auto, none or block
  std::string init_from;  // May be empty.
  int64_t val_every = 0;  // 0 means at the end only, as for checkpoint_every.
  int64_t val_tokens = 0;
  int64_t checkpoint_every = 0;
  int64_t keep_checkpoints = 0;
  std::string val_split = "all";  // all, or one of the two halves of the validation data: report or tune
  // Globs of the tensors that start afresh, whatever init_from holds or lacks.
  std::vector<std::string> init_fresh = {};
};

struct OptimizerConfig {
  double lr = 0;
  std::array<double, 2> betas{};
  double eps = 0;
  double weight_decay = 0;
  double clip = 0;             // 0 turns clipping off.
  std::string kind = "adamw";  // adamw or muon
};

struct ScheduleConfig {
  double warmup = 0;  // A share of the steps or, above 1, a number of them. So is decay.
  double decay = 0;
  std::string shape;  // linear, cosine or sqrt
  double final_ratio = 0;
};

struct Config {
  std::string name;
  ModelConfig model;
  DataConfig data;
  TrainConfig train;
  OptimizerConfig optimizer;
  ScheduleConfig schedule;

  // JSON with every key spelt out and no "extends". Loading it gives this config again.
  std::string resolved;

  // How many of a sequence's targets count towards the loss.
  int64_t scored_per_sequence() const { return data.task ? data.task.answers(train.context) : train.context; }
  // How many sequences of a data.task are scored, also for a run that did not validate.
  int64_t task_validation_sequences() const {
    return train.val_tokens == 0 ? 1000 : std::max<int64_t>(train.val_tokens / train.context, 1);
  }
};

inline constexpr int64_t kMaxContext = 1 << 24;
inline constexpr int64_t kMaxSteps = 99'999'999;  // Checkpoint folders have eight digits.
inline constexpr int64_t kMaxConfigBytes = 1 << 20;
inline constexpr int kMaxConfigNesting = 32;
inline constexpr int kMaxExtendsDepth = 16;

// Reads the file `name`, from the current folder or else the shipped configs, follows its "extends", then applies
// `overrides`, each "key.path=VALUE". Throws InputError.
Config load_config(const std::string& name, const std::vector<std::string>& overrides, const MixerKinds& kinds);

// The same for JSON text, which may not extend a file. `source` names it in errors.
Config parse_config(const std::string& text, const std::string& source, const std::vector<std::string>& overrides,
                    const MixerKinds& kinds);

// Where the shipped configs are: beside an installed program, or else with the library that was linked.
std::filesystem::path shipped_configs_directory();

// The shipped download.sh, as the first word of a command for a message.
std::string download_script();

namespace internal {
bool locate_library_configs(const char* directory) noexcept;
// An installed library can be moved, so only find_package knows where its configs are.
#ifdef FACET_INSTALLED_CONFIGS
inline const bool kConfigsLocated = locate_library_configs(FACET_INSTALLED_CONFIGS);
#endif
}  // namespace internal

}  // namespace facet
