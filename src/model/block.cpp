#include "model/block.h"

#include "facet/model/initializers.h"
#include "facet/ops/norms.h"
#include "facet/ops/streams.h"

namespace facet {

ResidualNorm::ResidualNorm(const MixerSetup& setup, const std::string& name)
    : weight_(&setup.small(name + ".weight", {setup.model.d_model}, init::constant(1))),
      eps_(static_cast<float>(setup.model.norm_eps)) {}

const Tensor& ResidualNorm::forward(const Pass& pass, const Residual& in, const Tensor& sum) {
  input_ = in.branch ? sum : in.x;
  output_ = pass.activation(in.x.cols);
  pass.run(ops::RmsNormForward{in.x, in.branch, in.branch ? sum : Tensor{}, weight_->weight, output_, eps_});
  return output_;
}

void ResidualNorm::backward(const Pass& pass, const ResidualGradient& gradient) const {
  const Tensor copy = gradient.dbranch.data == gradient.dx.data ? Tensor{} : gradient.dbranch;
  pass.run(ops::RmsNormBackward{input_, weight_->weight, gradient.dnormed, gradient.dx, copy, weight_->grad, eps_});
}

Mlp::Mlp(const MixerSetup& setup)
    : norm_(setup, "mlp_norm"),
      gate_and_up_(setup, setup.model.d_model,
                   {{"mlp.gate_proj", setup.model.ffn_width}, {"mlp.up_proj", setup.model.ffn_width}}),
      down_(Projection::to_residual(setup, setup.model.ffn_width, "mlp.down_proj")) {}

void Mlp::forward_to_gates(const Pass& pass, const Residual& in, const Tensor& sum) {
  gates_ = gate_and_up_.forward(pass, norm_.forward(pass, in, sum));
}

void Mlp::forward_from_gates(const Pass& pass, const Tensor& branch) const {
  const Arena::Scope scope(pass.arena);
  const Tensor hidden = pass.activation(gates_.cols / 2);
  pass.run(ops::SwigluForward{gate_and_up_.part(gates_, 0), gate_and_up_.part(gates_, 1), hidden});
  down_.forward(pass, hidden, branch);
}

void Mlp::backward(const Pass& pass, const ResidualGradient& gradient) const {
  {
    const Arena::Scope scope(pass.arena);
    const Tensor gate = gate_and_up_.part(gates_, 0);
    const Tensor up = gate_and_up_.part(gates_, 1);
    // One op turns the hidden layer's gradient into the hidden layer, and the gates into their gradients.
    const Tensor hidden = pass.activation(gate.cols);
    down_.backward_to_input(pass, gradient.dbranch, hidden);
    pass.run(ops::SwigluBackward{.gate = gate, .up = up, .dy = hidden, .dgate = gate, .dup = up, .y = hidden});
    down_.backward_to_weights(pass, hidden, gradient.dbranch);
    gate_and_up_.backward(pass, norm_.output(), gates_, gradient.dnormed);
  }
  norm_.backward(pass, gradient);
}

Block::Block(const MixerSetup& setup, const MixerFactory& make_mixer)
    : bucket_(setup.parameters.start_bucket()),
      mixer_norm_(setup, "mixer_norm"),
      mixer_(make_mixer({setup.model, setup.parameters, setup.prefix + "mixer."})) {
  if (setup.model.ffn_width > 0) mlp_.emplace(setup);
}

void Block::forward_to_gates(const Pass& pass, const Residual& in, const Storage& storage) {
  mixer_->forward(pass, mixer_norm_.forward(pass, in, storage.entry), storage.branch);
  if (mlp_) mlp_->forward_to_gates(pass, {mixer_norm_.input(), storage.branch}, storage.middle);
}

Residual Block::forward(const Pass& pass, const Residual& in, const Storage& storage) {
  const DeviceRange range(pass.device, "block forward");
  forward_to_gates(pass, in, storage);
  if (!mlp_) return {mixer_norm_.input(), storage.branch};
  mlp_->forward_from_gates(pass, storage.branch);
  return {storage.middle, storage.branch};
}

void Block::replay(const Pass& pass, const Tensor& branch) {
  const DeviceRange range(pass.device, "block replay");
  forward_to_gates(pass, {mixer_norm_.input()},
                   {.middle = mlp_ ? pass.activation(branch.cols, DType::kF32) : Tensor{}, .branch = branch});
}

void Block::backward(const Pass& pass, const ResidualGradient& gradient) {
  const DeviceRange range(pass.device, "block backward");
  const Arena::Scope scope(pass.arena);
  if (mlp_) mlp_->backward(pass, gradient);
  mixer_->backward(pass, mixer_norm_.output(), gradient.dbranch, gradient.dnormed);
  mixer_norm_.backward(pass, gradient);
}

}  // namespace facet
