#include "model/mixers/simplicial.h"

#include <fmt/format.h>

#include <array>
#include <cmath>
#include <numeric>

#include "facet/model/initializers.h"
#include "facet/ops/norms.h"

namespace facet {
namespace {

constexpr double kScalarRate = 5;  // The learning-rate multiplier of tau and gamma.
constexpr double kInitialGate = -2;

std::vector<Projection::Part> simplicial_parts(const SimplicialOptions& options) {
  std::vector<Projection::Part> parts;
  for (const char* name : {"q_proj", "k_proj", "r_proj", "v_proj", "u_proj", "gate_proj"}) {
    parts.push_back({name, options.heads.width()});
  }
  if (!options.channel_gate) parts.pop_back();
  return parts;
}

}  // namespace

SimplicialOptions SimplicialOptions::read(Section& section) {
  return {Heads::read(section, 64), section.choice("gate", "head", {"head", "channel"}) == "channel"};
}

SimplicialMixer::SimplicialMixer(const MixerSetup& setup, const SimplicialOptions& options)
    : heads_(options.heads),
      channel_gate_(options.channel_gate),
      eps_(static_cast<float>(setup.model.norm_eps)),
      in_(setup, setup.model.d_model, simplicial_parts(options)),
      out_(Projection::to_residual(setup, heads_.width(), "o_proj")),
      tau_(setup.small("tau", {heads_.count}, init::constant(std::sqrt(heads_.dim)), kScalarRate)),
      gate_bias_(channel_gate_ ? setup.small("gate_proj.bias", {heads_.width()}, init::constant(kInitialGate))
                               : setup.small("gamma", {heads_.count}, init::constant(kInitialGate), kScalarRate)),
      norm_(setup.small("o_norm.weight", {heads_.dim}, init::constant(1))) {}

void SimplicialMixer::forward(const Pass& pass, const Tensor& x, const Tensor& y) {
  projected_ = in_.forward(pass, x);
  std::array<Tensor, 3> unit;
  for (const Part s : {kQ, kK, kR}) {
    unit[s] = pass.activation(heads_.width());
    pass.run(ops::L2NormForward{in_.part(projected_, s), unit[s], scale_of(s, tau_.weight), heads_.dim});
  }
  o_ = forward_core(pass, {unit[kQ], unit[kK], unit[kR], in_.part(projected_, kV), in_.part(projected_, kU)});
  gated_ = pass.activation(heads_.width());
  pass.run(ops::GatedNormForward{.x = o_,
                                 .weight = norm_.weight,
                                 .gate = gate_of(projected_),
                                 .bias = gate_bias_.weight,
                                 .y = gated_,
                                 .eps = eps_});
  out_.forward(pass, gated_, y);
}

void SimplicialMixer::backward(const Pass& pass, const Tensor& x, const Tensor& dy, const Tensor& dx) {
  const Tensor dprojected = pass.activation(in_.width());
  const auto grad = [&](Part s) { return in_.part(dprojected, s); };
  const Tensor d_o = gated_;  // The output projection is its last reader.
  out_.backward(pass, gated_, dy, d_o);
  pass.run(ops::GatedNormBackward{.x = o_,
                                  .weight = norm_.weight,
                                  .gate = gate_of(projected_),
                                  .bias = gate_bias_.weight,
                                  .dy = d_o,
                                  .dx = d_o,
                                  .dgate = gate_of(dprojected),
                                  .dweight = norm_.grad,
                                  .dbias = gate_bias_.grad,
                                  .eps = eps_});
  backward_core(pass, d_o, {grad(kQ), grad(kK), grad(kR), grad(kV), grad(kU)});
  for (const Part s : {kQ, kK, kR}) {
    pass.run(ops::L2NormBackward{in_.part(projected_, s), scale_of(s, tau_.weight), grad(s), grad(s),
                                 scale_of(s, tau_.grad), heads_.dim});
  }
  in_.backward(pass, x, dprojected, dx);
}

std::vector<Gauge> SimplicialMixer::gauges(Device& device, int64_t layer) const {
  std::vector<Gauge> gauges;
  const auto add = [&](const char* name, std::span<const float> values) {
    const auto mean = [](std::span<const float> x) {
      return std::accumulate(x.begin(), x.end(), 0.0) / static_cast<double>(x.size());
    };
    gauges.push_back({fmt::format("{}/layer_{}", name, layer), mean(values)});
    const int64_t share = std::ssize(values) / heads_.count;
    for (int64_t head = 0; head < heads_.count; ++head) {
      gauges.push_back(
          {fmt::format("{}_by_head/layer_{}/head_{}", name, layer, head), mean(values.subspan(head * share, share))});
    }
  };
  add("temperature", download_floats(device, tau_.weight));
  std::vector<float> gates = download_floats(device, gate_bias_.weight);
  for (float& gate : gates) gate = 1 / (1 + std::exp(-gate));
  add("gate", gates);
  return gauges;
}

}  // namespace facet
