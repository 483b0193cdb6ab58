// Kimi Delta Attention: short convolutions, a delta rule with a decay for each channel, and a gated output norm.

#include <array>
#include <cmath>

#include "facet/model/history.h"
#include "facet/model/initializers.h"
#include "facet/model/projection.h"
#include "facet/ops/decode.h"
#include "facet/ops/norms.h"
#include "facet/ops/streams.h"

namespace facet {
namespace {

struct KdaOptions {
  Heads heads;
  int64_t conv_size;
  double norm_init;
};

const Parameter* add_convolution(const MixerSetup& setup, const KdaOptions& options, const std::string& stream) {
  const double bound = 1 / std::sqrt(options.conv_size);
  return &setup.small(stream + "_conv1d.weight", {options.heads.width(), 1, options.conv_size},
                      init::uniform(-bound, bound));
}

// softplus^-1 of a time step that is log-uniform on [0.001, 0.1].
Initializer time_step_bias() {
  return init::uniform(std::log(1e-3), std::log(0.1),
                       [](double log_step) { return std::log(std::expm1(std::exp(log_step))); });
}

class Kda : public Mixer {
 public:
  Kda(const MixerSetup& setup, const KdaOptions& options)
      : heads_(options.heads),
        eps_(static_cast<float>(setup.model.norm_eps)),
        in_(setup, setup.model.d_model,
            {{"q_proj", heads_.width()},
             {"k_proj", heads_.width()},
             {"v_proj", heads_.width()},
             {"f_proj.0", heads_.dim},
             {"g_proj.0", heads_.dim},
             {"b_proj", heads_.count}}),
        decay_(setup, heads_.dim, {{"f_proj.1", heads_.width()}}),
        gate_(setup, heads_.dim, {{"g_proj.1", heads_.width()}}),
        out_(Projection::to_residual(setup, heads_.width(), "o_proj")),
        convolutions_{add_convolution(setup, options, "q"), add_convolution(setup, options, "k"),
                      add_convolution(setup, options, "v")},
        a_log_(setup.small("A_log", {heads_.count}, init::uniform(1, 16, [](double a) { return std::log(a); }))),
        dt_bias_(setup.small("dt_bias", {heads_.width()}, time_step_bias())),
        gate_bias_(setup.small("g_proj.1.bias", {heads_.width()}, init::constant(0))),
        norm_(setup.small("o_norm.weight", {heads_.dim}, init::constant(options.norm_init))) {}

  void forward(const Pass& pass, const Tensor& x, const Tensor& y) override {
    const auto wide = [&] { return pass.activation(heads_.width()); };
    projected_ = in_.forward(pass, x);
    const std::array qkv{convolve(pass, kQ), convolve(pass, kK), convolve(pass, kV)};
    rates_ = decay_.forward(pass, in_.part(projected_, kF));
    core_ = {heads_.shape(pass),
             qkv[kQ],
             qkv[kK],
             qkv[kV],
             pass.activation(heads_.width(), DType::kF32),
             pass.activation(heads_.count, DType::kF32),
             wide()};
    pass.run(ops::KdaGatesForward{rates_, in_.part(projected_, kB), dt_bias_.weight, a_log_.weight, core_.log_decay,
                                  core_.beta});
    if (pass.position) {
      pass.run(ops::KdaDecode{core_, state_});
    } else {
      pass.run_saving(core_);
    }
    gates_ = gate_.forward(pass, in_.part(projected_, kG));
    gated_ = wide();
    pass.run(ops::GatedNormForward{core_.o, norm_.weight, gates_, gate_bias_.weight, gated_, eps_});
    out_.forward(pass, gated_, y);
  }

  void backward(const Pass& pass, const Tensor& x, const Tensor& dy, const Tensor& dx) override {
    const auto wide = [&] { return pass.activation(heads_.width()); };
    const Tensor dprojected = pass.activation(in_.width());
    const Tensor d_o = gated_;
    const Tensor dgates = wide();
    out_.backward(pass, gated_, dy, d_o);
    pass.run(ops::GatedNormBackward{core_.o, norm_.weight, gates_, gate_bias_.weight, d_o, d_o, dgates, norm_.grad,
                                    gate_bias_.grad, eps_});
    gate_.backward(pass, in_.part(projected_, kG), dgates, in_.part(dprojected, kG));

    // The gates and their gradient are spent, which makes room for two of the three.
    const std::array dqkv{gates_, dgates, wide()};
    const Tensor dlog_decay = pass.activation(heads_.width(), DType::kF32);
    const Tensor dbeta = pass.activation(heads_.count, DType::kF32);
    pass.run(ops::KdaBackward{core_, d_o, dqkv[kQ], dqkv[kK], dqkv[kV], dlog_decay, dbeta});

    const Tensor drates = core_.o;
    pass.run(ops::KdaGatesBackward{rates_, in_.part(projected_, kB), dt_bias_.weight, a_log_.weight, dlog_decay, dbeta,
                                   drates, in_.part(dprojected, kB), dt_bias_.grad, a_log_.grad});
    decay_.backward(pass, in_.part(projected_, kF), drates, in_.part(dprojected, kF));
    for (const Part s : {kQ, kK, kV}) {
      pass.run(ops::ShortConvBackward{in_.part(projected_, s), convolutions_[s]->weight, dqkv[s],
                                      in_.part(dprojected, s), convolutions_[s]->grad, pass.sequences, norm_dim(s)});
    }
    in_.backward(pass, x, dprojected, dx);
  }

  void start_decoding(const Pass& pass, int64_t limit) override {
    for (const Part s : {kQ, kK, kV}) recent_[s] = {pass, heads_.width(), convolutions_[s]->shape.back(), limit};
    state_ = take_state(pass, heads_.width(), heads_.dim);
  }

  MixerFlops flops(int64_t /*context*/) const override {
    const auto state = static_cast<double>(heads_.width() * heads_.dim);
    // Products with the state, and products within a chunk.
    const double chunk = heads_.dim <= 64 ? 16 : 32;
    return {30 * state, 19.75 * state + 12 * chunk * static_cast<double>(heads_.width())};
  }

  std::vector<OpCase> op_cases(DType dtype) const override {
    std::vector cases{mixer_case({"kda", dtype, kOpCaseSequences, 2, heads_.dim})};
    // Only the tensor-core kernels scan.
    if (dtype == DType::kBF16 && (heads_.dim == 64 || heads_.dim == 128)) {
      cases.push_back(mixer_case({"kda", dtype, kLongKdaSequences, 1, heads_.dim}));
    }
    return cases;
  }

 private:
  enum Part { kQ, kK, kV, kF, kG, kB };

  int64_t norm_dim(Part stream) const { return stream == kV ? 0 : heads_.dim; }

  // When decoding, the convolution runs over the earlier tokens that it reaches too, and their outputs are dropped.
  Tensor convolve(const Pass& pass, Part stream) const {
    const Tensor fresh = in_.part(projected_, stream);
    const Tensor x = pass.position ? recent_[stream].extend(pass, fresh) : fresh;
    const Pass whole{pass.device, pass.arena, pass.dtype, {pass.sequences.count, x.rows / pass.sequences.count}};
    const Tensor y = whole.activation(x.cols);
    pass.run(ops::ShortConvForward{x, convolutions_[stream]->weight, y, whole.sequences, norm_dim(stream)});
    return y.row_range(x.rows - fresh.rows, fresh.rows);
  }

  Heads heads_;
  float eps_;
  Projection in_;
  Projection decay_;
  Projection gate_;
  Projection out_;
  std::array<const Parameter*, 3> convolutions_;
  const Parameter& a_log_;
  const Parameter& dt_bias_;
  const Parameter& gate_bias_;
  const Parameter& norm_;

  Tensor projected_, rates_, gates_, gated_;
  ops::KdaForward core_;
  std::array<History, 3> recent_;
  Tensor state_;
};

}  // namespace

MixerFactory read_kda(Section& section) {
  return factory_of<Kda>(KdaOptions{Heads::read(section, 128), section.count("conv_size", 4, 1, 64),
                                    section.number("norm_init", 1, {.high = 100})});
}

}  // namespace facet
