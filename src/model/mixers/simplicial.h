#pragma once

#include "facet/model/history.h"
#include "facet/model/projection.h"
#include "facet/ops/decode.h"
#include "model/internal/mixer_kind.h"
#include "model/mixers/window.h"

namespace facet {

struct SimplicialOptions {
  Heads heads;
  bool channel_gate = false;

  static SimplicialOptions read(Section& section);
};

// What LinSimp and WinSimp share: five projections, unit q, k and r, the temperature, and the gated output norm.
class SimplicialMixer : public Mixer {
 public:
  SimplicialMixer(const MixerSetup& setup, const SimplicialOptions& options);

  void forward(const Pass& pass, const Tensor& x, const Tensor& y) final;
  void backward(const Pass& pass, const Tensor& x, const Tensor& dy, const Tensor& dx) final;

  // The temperature, and the gate as its bias alone would set it: for each head, and their mean.
  std::vector<Gauge> gauges(Device& device, int64_t layer) const final;

  bool honours_documents() const final { return true; }

 protected:
  // The average over pairs.
  virtual Tensor forward_core(const Pass& pass, const ops::SimplicialStreams& in) = 0;
  virtual void backward_core(const Pass& pass, const Tensor& d_o, const ops::SimplicialStreams& grad) = 0;

  const Heads& heads() const { return heads_; }

 private:
  enum Part { kQ, kK, kR, kV, kU, kGate };

  Tensor gate_of(const Tensor& projected) const { return channel_gate_ ? in_.part(projected, kGate) : Tensor{}; }
  static Tensor scale_of(Part stream, const Tensor& tau) { return stream == kQ ? tau : Tensor{}; }

  Heads heads_;
  bool channel_gate_;
  float eps_;
  Projection in_;
  Projection out_;
  const Parameter& tau_;
  const Parameter& gate_bias_;
  const Parameter& norm_;

  Tensor projected_, o_, gated_;
};

}  // namespace facet
