#pragma once

// A gated running average, after Feng et al., "Were RNNs All We Needed?": y = W_o scan(W_z x, W_v x).

#include "facet/model/history.h"
#include "facet/model/projection.h"
#include "facet/ops/dense.h"
#include "scan.h"

namespace example {

class MinGru : public facet::Mixer {
 public:
  using Pass = facet::Pass;
  using Tensor = facet::Tensor;

  // Declaring the projections is all that starting values, the optimizer and checkpoints need.
  MinGru(const facet::MixerSetup& setup, int64_t width)
      : width_(width),
        in_(setup, setup.model.d_model, {{"z_proj", width}, {"v_proj", width}}),
        out_(facet::Projection::to_residual(setup, width, "o_proj")) {}

  void forward(const Pass& pass, const Tensor& x, const Tensor& y) override {
    const Tensor zv = as(pass, kF32, in_.forward(pass, x));
    scan_ = {pass.sequences, in_.part(zv, 0), in_.part(zv, 1), pass.activation(width_, kF32),
             pass.position ? state_ : Tensor{}};
    pass.run(scan_);
    h_ = as(pass, pass.dtype, scan_.h);
    out_.forward(pass, h_, y);
  }

  void backward(const Pass& pass, const Tensor& x, const Tensor& dy, const Tensor& dx) override {
    const Tensor dh = pass.activation(width_);
    const Tensor dzv = pass.activation(in_.width(), kF32);
    out_.backward(pass, h_, dy, dh);
    pass.run(ScanBackward{scan_, as(pass, kF32, dh), in_.part(dzv, 0), in_.part(dzv, 1)});
    in_.backward(pass, x, as(pass, pass.dtype, dzv), dx);
  }

  void start_decoding(const Pass& pass, int64_t /*limit*/) override { state_ = facet::take_state(pass, 1, width_); }

  // Projections are counted for us, and the scan has no matrix products.
  facet::MixerFlops flops(int64_t /*context*/) const override { return {}; }

 private:
  static constexpr facet::DType kF32 = facet::DType::kF32;

  // Activations may be bf16, and the scan is fp32.
  static Tensor as(const Pass& pass, facet::DType type, const Tensor& x) {
    if (x.dtype == type) return x;
    const Tensor converted = pass.activation(x.cols, type);
    pass.run(facet::ops::Blend{x, converted});
    return converted;
  }

  int64_t width_;
  facet::Projection in_;
  facet::Projection out_;
  ScanForward scan_;
  Tensor h_, state_;
};

// Reads "model": {"min_gru": {...}}.
inline facet::MixerFactory read_min_gru(facet::Section& section) {
  return facet::factory_of<MinGru>(section.count("width", 768, 1, 1 << 20));
}

}  // namespace example
