// Exact 2-simplicial attention over a window of keys and a window of anchors. All else is as in linsimp.cpp.
//
//   w_ijc = exp((q_i * r_c) . k_j),  i - key_window < j <= i,  i - anchor_window < c <= i

#include "model/mixers/simplicial.h"

namespace facet {
namespace {

struct WinSimpOptions {
  SimplicialOptions shared;
  Window keys;
  Window anchors;
};

class WinSimp : public SimplicialMixer {
 public:
  WinSimp(const MixerSetup& setup, const WinSimpOptions& options)
      : SimplicialMixer(setup, options.shared), options_(options) {}

  // The pairs of a query are the causal mean of the wider window, times the narrower one. As in attention, there
  // are two products forward and five backward.
  MixerFlops flops(int64_t context) const override {
    const auto narrower =
        static_cast<double>(std::min(options_.keys.within(context), options_.anchors.within(context)));
    const double pairs = std::max(options_.keys.mean(context), options_.anchors.mean(context)) * narrower;
    const double product = 2 * pairs * static_cast<double>(heads().width());
    return {2 * product, 7 * product};
  }

  std::vector<OpCase> op_cases(DType dtype) const override {
    return training_cases({.kind = "winsimp",
                           .dtype = dtype,
                           .head_dim = heads().dim,
                           .window = options_.anchors.within(kMaxContext),
                           .key_window = options_.keys.within(kMaxContext)});
  }

  void start_decoding(const Pass& pass, int64_t limit) override {
    for (History* keys : {&k_, &v_}) *keys = {pass, heads().width(), options_.keys.within(limit), limit};
    for (History* anchors : {&r_, &u_}) *anchors = {pass, heads().width(), options_.anchors.within(limit), limit};
  }

 private:
  Tensor forward_core(const Pass& pass, const ops::SimplicialStreams& in) override {
    core_ = {heads().shape(pass), in, options_.keys.within(pass), options_.anchors.within(pass),
             pass.activation(heads().width())};
    if (pass.position) {
      core_.in = {in.q, k_.extend(pass, in.k), r_.extend(pass, in.r), v_.extend(pass, in.v), u_.extend(pass, in.u)};
      pass.run(ops::WinSimpDecode{core_});
    } else {
      pass.run_saving(core_);
    }
    return core_.o;
  }

  void backward_core(const Pass& pass, const Tensor& d_o, const ops::SimplicialStreams& grad) override {
    pass.run(ops::WinSimpBackward{core_, d_o, grad});
  }

  WinSimpOptions options_;
  ops::WinSimpForward core_;
  History k_, r_, v_, u_;
};

MixerFactory read_winsimp(Section& section) {
  return factory_of<WinSimp>(WinSimpOptions{SimplicialOptions::read(section), Window::read(section, "key_window", 512),
                                            Window::read(section, "anchor_window", 32)});
}

}  // namespace

MixerKind winsimp_kind() { return {.read = read_winsimp, .pytorch = "facet_winsimp"}; }

}  // namespace facet
