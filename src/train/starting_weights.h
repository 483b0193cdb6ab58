#pragma once

// What train.init_from holds, matched against a model under train.init_fresh.

#include <functional>
#include <map>
#include <optional>

#include "facet/train/checkpoint.h"
#include "train/tensor_names.h"

namespace facet {

// Tensors under Facet's names, wherever they are stored.
struct WeightSource {
  std::filesystem::path path;  // For a run, the checkpoint that was taken.
  std::map<std::string, Shape> shapes;
  std::function<std::vector<float>(const Parameter&)> read;
  std::optional<Config> config;  // A bare file has none.
};

class StartingWeights {
 public:
  // `path` is train.init_from, or another rank's path(). Throws InputError unless every tensor of the model and of the
  // source either fits the other or starts afresh.
  StartingWeights(const std::filesystem::path& path, Verify verify, const Config& config, const Parameters& parameters);

  // For a check ahead of time, which passes over weights that are not there yet: another run may still write them.
  static std::optional<StartingWeights> if_present(const Config& config, const Parameters& parameters);

  const std::filesystem::path& path() const { return source_.path; }
  bool keeps(const Parameter& parameter) const { return kept_.contains(parameter.name); }
  std::vector<float> read(const Parameter& parameter) const;

  // Which tensors are kept, start afresh or are left behind, and which settings differ from the source's.
  std::string describe() const;
  void warn_of_other_tokenizer() const;

 private:
  WeightSource source_;
  const Config& config_;
  const Parameters& parameters_;
  TensorNames kept_;
};

}  // namespace facet
