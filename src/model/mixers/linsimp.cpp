// Linearized 2-simplicial attention: random features over all keys, and an explicit window of anchors.
//
//   q = tau unit(W_q x),  k, r = unit(W_k x), unit(W_r x),  v, u = W_v x, W_u x
//   o_i = sum_jc w_ijc (v_j * u_c) / sum_jc w_ijc,  w_ijc = phi(q_i * r_c) . phi(k_j),  j <= i,  i - window < c <= i
//   y = W_o (RMSNorm(o) * sigmoid(gate))

#include <optional>

#include "facet/model/parts/cores.h"
#include "facet/ops/dense.h"
#include "model/mixers/simplicial.h"

namespace facet {
namespace {

struct LinSimpOptions {
  SimplicialOptions shared;
  int64_t features;
  Window window;
  int64_t orientations;
};

// The other view of the trilinear score: r is global and k is windowed.
ops::SimplicialStreams mirrored(const ops::SimplicialStreams& s) { return {s.q, s.r, s.k, s.u, s.v}; }

class LinSimp : public SimplicialMixer {
 public:
  LinSimp(const MixerSetup& setup, const LinSimpOptions& options)
      : SimplicialMixer(setup, options.shared), core_(setup, {heads(), options.features, options.window.size}) {
    if (options.orientations == 2) mirror_.emplace(setup, core_);
  }

  void start_decoding(const Pass& pass, int64_t limit) override {
    core_.start_decoding(pass, limit);
    if (mirror_) mirror_->start_decoding(pass, limit);
  }

  MixerFlops flops(int64_t context) const override {
    const MixerFlops one = core_.flops(context);
    return mirror_ ? MixerFlops{2 * one.appendix_forward, 2 * one.executed, "", 2 * one.spared} : one;
  }

  std::vector<OpCase> op_cases(DType dtype) const override { return core_.op_cases(dtype); }

 private:
  Tensor forward_core(const Pass& pass, const ops::SimplicialStreams& in) override {
    const Tensor first = core_.forward(pass, in);
    if (!mirror_) return first;
    const Tensor second = mirror_->forward(pass, mirrored(in));
    const Tensor mean = pass.activation(heads().width());
    pass.run(ops::Blend{first, mean, 0.5F});
    pass.run(ops::Blend{second, mean, 0.5F, 1});
    return mean;
  }

  void backward_core(const Pass& pass, const Tensor& d_o, const ops::SimplicialStreams& grad) override {
    core_.backward(pass, d_o, grad);
    if (!mirror_) return;
    const ops::SimplicialStreams other = mirrored(mirror_->backward(pass, d_o));
    using Streams = ops::SimplicialStreams;
    for (const auto stream : {&Streams::q, &Streams::k, &Streams::r, &Streams::v, &Streams::u}) {
      pass.run(ops::Blend{other.*stream, grad.*stream, 0.5F, 0.5F});
    }
  }

  parts::LinSimp core_;
  std::optional<parts::LinSimp> mirror_;  // The second orientation.
};

MixerFactory read_linsimp(Section& section) {
  return factory_of<LinSimp>(
      LinSimpOptions{SimplicialOptions::read(section), section.count("features", 128, 1, 1 << 20),
                     Window::read(section, "window", 64), section.count("orientations", 1, 1, 2)});
}

}  // namespace

MixerKind linsimp_kind() { return {.read = read_linsimp, .pytorch = "facet_linsimp"}; }

}  // namespace facet
