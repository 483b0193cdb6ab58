#pragma once

#include <string>
#include <utility>
#include <vector>

#include "facet/config/config.h"
#include "facet/config/section.h"
#include "facet/model/parameters.h"
#include "facet/model/pass.h"
#include "facet/ops/mixers.h"
#include "facet/ops/selftest.h"

namespace facet {

// What a mixer is built from. It declares its tensors in `parameters`, under names that start with `prefix`.
struct MixerSetup {
  const ModelConfig& model;
  Parameters& parameters;
  std::string prefix;

  // Declares a trained fp32 tensor that is not a projection.
  const Parameter& small(const std::string& name, Shape shape, Initializer init, double lr_multiplier = 1) const;
};

// The keys "heads" and "head_dim", which every built-in mixer has.
struct Heads {
  int64_t count = 0;
  int64_t dim = 0;

  static Heads read(Section& section, int64_t default_dim);
  int64_t width() const { return count * dim; }
  ops::MixerShape shape(const Pass& pass) const { return {pass.sequences, count, dim}; }
};

// FLOPs per token of a mixer's sequence term. Its projections are counted from its matrices.
struct MixerFlops {
  double appendix_forward = 0;  // The paper's formula.
  double executed = 0;          // The products of our kernels, forward and backward.
  std::string counted;          // Which pairs these count, where that is not every causal one.
  double spared = 0;            // How many more the first kernels executed.
};

// A number that is worth watching as a model trains. TensorBoard groups names by what precedes their first slash.
struct Gauge {
  std::string name;
  double value = 0;
};

// For Mixer::op_cases: past two chunks of any kernel, and no multiple of one.
inline constexpr Sequences kOpCaseSequences{1, 137};

// A sequence mixer with its projections, written once against ops. x, y and their gradients are activations
// [tokens, d_model].
class Mixer {
 public:
  virtual ~Mixer() = default;

  // What it takes from the arena, and x, stay intact until the backward call that follows, if one does.
  virtual void forward(const Pass& pass, const Tensor& x, const Tensor& y) = 0;

  // Overwrites dx and adds to the parameters' gradients. It may overwrite what forward kept.
  virtual void backward(const Pass& pass, const Tensor& x, const Tensor& dy, const Tensor& dx) = 0;

  // Takes from pass.arena, and clears, the state for decoding up to `limit` tokens, at most pass.sequences.length
  // at a time. A forward pass that has a position then continues from that state.
  virtual void start_decoding(const Pass& pass, int64_t limit);

  virtual MixerFlops flops(int64_t context) const = 0;

  // Read from its bound parameters between steps. `layer` is for their names.
  virtual std::vector<Gauge> gauges(Device& /*device*/, int64_t /*layer*/) const { return {}; }

  // Short checks of its kernels at its own head shape, for a device that has not run them before.
  virtual std::vector<OpCase> op_cases(DType /*dtype*/) const { return {}; }

  // True promises that it stops at every boundary of pass.sequences.documents. A model refuses to mask any other.
  virtual bool honours_documents() const { return false; }
};

// The factory of a mixer that is constructed from a MixerSetup and its options.
template <class Layer, class Options>
MixerFactory factory_of(Options options) {
  return [options = std::move(options)](const MixerSetup& setup) { return std::make_unique<Layer>(setup, options); };
}

// The built-in mixers. A program adds its own before it loads a config.
MixerKinds& mixer_kinds();

}  // namespace facet
