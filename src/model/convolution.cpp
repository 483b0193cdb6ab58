#include "model/convolution.h"

#include <cmath>

#include "facet/model/initializers.h"
#include "facet/ops/streams.h"

namespace facet {
namespace {

// y = mixer(x + conv(x)): a Canon layer, after Allen-Zhu, "Physics of Language Models: Part 4.1".
class ConvolvedMixer : public Mixer {
 public:
  ConvolvedMixer(const MixerSetup& setup, const MixerFactory& make, int64_t taps)
      : convolution_(setup, "input_conv", {.width = setup.model.d_model, .taps = taps, .residual = true}),
        mixer_(make(setup)) {}

  void forward(const Pass& pass, const Tensor& x, const Tensor& y) override {
    convolved_ = convolution_.forward(pass, x);
    mixer_->forward(pass, convolved_, y);
  }

  void backward(const Pass& pass, const Tensor& x, const Tensor& dy, const Tensor& dx) override {
    const Tensor dconvolved = pass.activation(x.cols);
    mixer_->backward(pass, convolved_, dy, dconvolved);
    convolution_.backward(pass, x, dconvolved, dx);
  }

  void start_decoding(const Pass& pass, int64_t limit) override {
    convolution_.start_decoding(pass, limit);
    mixer_->start_decoding(pass, limit);
  }

  MixerFlops flops(int64_t context) const override { return mixer_->flops(context); }
  std::vector<Gauge> gauges(Device& device, int64_t layer) const override { return mixer_->gauges(device, layer); }
  std::vector<OpCase> op_cases(DType dtype) const override { return mixer_->op_cases(dtype); }
  bool honours_documents() const override { return mixer_->honours_documents(); }

 private:
  Convolution convolution_;
  std::unique_ptr<Mixer> mixer_;
  Tensor convolved_;
};

}  // namespace

Convolution::Convolution(const MixerSetup& setup, const std::string& name, const Form& form)
    : form_(form),
      weight_(&setup.small(name + ".weight", {form.width, 1, form.taps},
                           init::uniform(-1 / std::sqrt(form.taps), 1 / std::sqrt(form.taps)))) {}

// When decoding, it runs over the earlier tokens that it reaches too, and their outputs are dropped.
Tensor Convolution::forward(const Pass& pass, const Tensor& x) const {
  const Tensor reached = pass.position ? recent_.extend(pass, x) : x;
  Pass whole = pass;
  whole.sequences.length = reached.rows / pass.sequences.count;
  const Tensor y = whole.activation(x.cols);
  pass.run(ops::ShortConvForward{reached, weight_->weight, y, whole.sequences, form_.norm_dim, form_.residual});
  return y.row_range(y.rows - x.rows, x.rows);
}

void Convolution::backward(const Pass& pass, const Tensor& x, const Tensor& dy, const Tensor& dx) const {
  pass.run(ops::ShortConvBackward{.x = x,
                                  .weight = weight_->weight,
                                  .dy = dy,
                                  .dx = dx,
                                  .dweight = weight_->grad,
                                  .sequences = pass.sequences,
                                  .norm_dim = form_.norm_dim,
                                  .residual = form_.residual});
}

MixerFactory with_input_conv(const MixerFactory& make, int64_t taps) {
  if (taps == 0) return make;
  return [=](const MixerSetup& setup) { return std::make_unique<ConvolvedMixer>(setup, make, taps); };
}

}  // namespace facet
