// Linearized 2-simplicial attention: random features over all keys, and an explicit window of anchors.
//
//   q = tau unit(W_q x),  k, r = unit(W_k x), unit(W_r x),  v, u = W_v x, W_u x
//   o_i = sum_jc w_ijc (v_j * u_c) / sum_jc w_ijc,  w_ijc = phi(q_i * r_c) . phi(k_j),  j <= i,  i - window < c <= i
//   y = W_o (RMSNorm(o) * sigmoid(gate))

#include <array>

#include "facet/model/initializers.h"
#include "facet/ops/dense.h"
#include "model/counting_device.h"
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
      : SimplicialMixer(setup, options.shared),
        options_(options),
        omega_(setup.parameters.add({setup.prefix + "omega",
                                     {heads().count, options.features, heads().dim},
                                     Role::kFixed,
                                     init::orthogonal_features(options.features, heads().dim)})) {}

  MixerFlops flops(int64_t context) const override {
    const auto rows = static_cast<double>(options_.orientations * heads().count * options_.features);
    const auto dim = static_cast<double>(heads().dim);
    // The paper's term takes every window to be full. No window can count for more than the whole prefix's T / 2.
    const double w = std::min(static_cast<double>(options_.window.within(context)), static_cast<double>(context) / 2);
    constexpr double kPaperChunk = 32;
    const ops::LinSimpForward core{.shape = {{1, context}, heads().count, heads().dim},
                                   .omega = {.rows = heads().count * options_.features, .cols = heads().dim},
                                   .window = options_.window.within(context)};
    return {rows * ((w + 1) * 2 * dim + kPaperChunk * dim + w),
            static_cast<double>(options_.orientations) * counting_device().flops(core)};
  }

  std::vector<OpCase> op_cases(DType dtype) const override {
    return training_cases({.kind = "linsimp",
                           .dtype = dtype,
                           .head_dim = heads().dim,
                           .features = options_.features,
                           .window = options_.window.within(kMaxContext)});
  }

  void start_decoding(const Pass& pass, int64_t limit) override {
    for (View& view : std::span(views_).first(options_.orientations)) {
      for (History* anchors : {&view.r, &view.u})
        *anchors = {pass, heads().width(), options_.window.within(limit), limit};
      view.m = take_state(pass, heads().count * options_.features, heads().dim);
      view.a = take_state(pass, heads().count, options_.features);
    }
  }

 private:
  // One orientation, with what it keeps when decoding.
  struct View {
    ops::LinSimpForward core;
    History r, u;
    Tensor m, a;
  };

  Tensor run_view(const Pass& pass, const ops::SimplicialStreams& in, View& view) const {
    view.core = {heads().shape(pass), in, omega_.weight, options_.window.within(pass),
                 pass.activation(heads().width())};
    if (pass.position) {
      view.core.in.r = view.r.extend(pass, in.r);
      view.core.in.u = view.u.extend(pass, in.u);
      pass.run(ops::LinSimpDecode{view.core, view.m, view.a});
    } else {
      pass.run_saving(view.core);
    }
    return view.core.o;
  }

  Tensor forward_core(const Pass& pass, const ops::SimplicialStreams& in) override {
    const Tensor first = run_view(pass, in, views_[0]);
    if (options_.orientations == 1) return first;
    const Tensor second = run_view(pass, mirrored(in), views_[1]);
    const Tensor mean = pass.activation(heads().width());
    pass.run(ops::Blend{first, mean, 0.5F});
    pass.run(ops::Blend{second, mean, 0.5F, 1});
    return mean;
  }

  void backward_core(const Pass& pass, const Tensor& d_o, const ops::SimplicialStreams& grad) override {
    pass.run(ops::LinSimpBackward{views_[0].core, d_o, grad});
    if (options_.orientations == 1) return;
    const auto wide = [&] { return pass.activation(heads().width()); };
    const ops::SimplicialStreams other{wide(), wide(), wide(), wide(), wide()};
    pass.run(ops::LinSimpBackward{views_[1].core, d_o, mirrored(other)});
    using Streams = ops::SimplicialStreams;
    for (const auto stream : {&Streams::q, &Streams::k, &Streams::r, &Streams::v, &Streams::u}) {
      pass.run(ops::Blend{other.*stream, grad.*stream, 0.5F, 0.5F});
    }
  }

  LinSimpOptions options_;
  const Parameter& omega_;
  std::array<View, 2> views_;
};

MixerFactory read_linsimp(Section& section) {
  return factory_of<LinSimp>(
      LinSimpOptions{SimplicialOptions::read(section), section.count("features", 128, 1, 1 << 20),
                     Window::read(section, "window", 64), section.count("orientations", 1, 1, 2)});
}

}  // namespace

MixerKind linsimp_kind() { return {.read = read_linsimp, .pytorch = "facet_linsimp"}; }

}  // namespace facet
