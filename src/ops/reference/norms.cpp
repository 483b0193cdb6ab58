#include "facet/ops/norms.h"

#include "ops/reference/matrix.h"

namespace facet::reference {
namespace {

constexpr Normalizer kL2{1, ops::kL2Epsilon};

void rms_norm_forward(const ops::RmsNormForward& op) {
  if (op.branch) {
    Matrix(op.x).store(op.sum);
    Matrix(op.branch).add_to(op.sum);
  }
  Matrix x(op.branch ? op.sum : op.x);
  const Matrix weight(op.weight);
  Matrix y(x.rows(), x.cols());
  for (int64_t n = 0; n < x.rows(); ++n) {
    Normalizer{static_cast<double>(x.cols()), op.eps}.forward(x[n]);
    add_product(y[n], x[n], weight[0]);
  }
  y.store(op.y);
}

void rms_norm_backward(const ops::RmsNormBackward& op) {
  Matrix x(op.x);
  const Matrix weight(op.weight);
  const Matrix dy(op.dy);
  const Normalizer norm{static_cast<double>(x.cols()), op.eps};
  Matrix dx(x.rows(), x.cols());
  Matrix dweight(1, x.cols());
  for (int64_t n = 0; n < x.rows(); ++n) {
    add_product(dx[n], dy[n], weight[0]);
    norm.backward(x[n], dx[n]);
    norm.forward(x[n]);
    add_product(dweight[0], dy[n], x[n]);
  }
  dx.add_to(op.dx);
  dweight.add_to(op.dweight);
  Matrix(op.dx).store(op.dbranch);
}

void l2_norm_forward(const ops::L2NormForward& op) {
  Matrix x(op.x);
  for (int64_t n = 0; n < x.rows(); ++n) {
    for (int64_t h = 0; h < x.cols() / op.head_dim; ++h) {
      const Row head = x[n].subspan(h * op.head_dim, op.head_dim);
      kL2.forward(head);
      for (double& value : head) value *= op.scale ? op.scale.as<float>()[h] : 1;
    }
  }
  x.store(op.y);
}

void l2_norm_backward(const ops::L2NormBackward& op) {
  const Matrix x(op.x);
  Matrix gradient(op.dy);
  Matrix dscale(1, x.cols() / op.head_dim);
  for (int64_t n = 0; n < x.rows(); ++n) {
    for (int64_t h = 0; h < dscale.cols(); ++h) {
      const ConstRow head = x[n].subspan(h * op.head_dim, op.head_dim);
      const Row dhead = gradient[n].subspan(h * op.head_dim, op.head_dim);
      dscale[0][h] += dot(dhead, head) * kL2.factor(head);
      for (double& value : dhead) value *= op.scale ? op.scale.as<float>()[h] : 1;
      kL2.backward(head, dhead);
    }
  }
  gradient.store(op.dx);
  dscale.add_to(op.dscale);
}

// What both directions of the gated norm start from.
struct GatedNorm {
  Matrix weight;
  Matrix normed;
  Matrix gate;
  Matrix slope;  // Of the gate.
  Normalizer norm;

  template <class Op>
  explicit GatedNorm(const Op& op)
      : weight(op.weight),
        normed(op.x),
        gate(op.gate ? Matrix(op.gate) : Matrix(op.x.rows, op.x.cols)),
        slope(gate),
        norm{static_cast<double>(op.weight.cols), op.eps} {
    const Matrix bias(op.bias);
    const int64_t dim = weight.cols();
    for (int64_t n = 0; n < gate.rows(); ++n) {
      for (int64_t c = 0; c < gate.cols(); c += dim) norm.forward(normed[n].subspan(c, dim));
      for (int64_t c = 0; c < gate.cols(); ++c) {
        const double a = gate[n][c] + (op.bias ? bias[0][op.gate ? c : c / dim] : 0);
        gate[n][c] = op.bias ? sigmoid(a) : (op.gate ? silu(a) : 1);
        slope[n][c] = op.bias ? sigmoid_slope(a) : silu_slope(a);
      }
    }
  }
};

void gated_norm_forward(const ops::GatedNormForward& op) {
  GatedNorm in(op);
  Matrix& y = in.normed;
  for (int64_t n = 0; n < y.rows(); ++n) {
    for (int64_t c = 0; c < y.cols(); ++c) y[n][c] *= in.weight[0][c % op.weight.cols] * in.gate[n][c];
  }
  y.store(op.y);
}

void gated_norm_backward(const ops::GatedNormBackward& op) {
  const GatedNorm in(op);
  const Matrix x(op.x);
  const Matrix dy(op.dy);
  const int64_t dim = op.weight.cols;
  Matrix dx(x.rows(), x.cols());
  Matrix dgate(x.rows(), x.cols());
  Matrix dweight(1, dim);
  Matrix dbias(1, op.bias.cols);
  for (int64_t n = 0; n < x.rows(); ++n) {
    for (int64_t c = 0; c < x.cols(); ++c) {
      const double gate = in.gate[n][c];
      dx[n][c] = dy[n][c] * in.weight[0][c % dim] * gate;
      dgate[n][c] = dy[n][c] * in.weight[0][c % dim] * in.normed[n][c] * in.slope[n][c];
      dweight[0][c % dim] += dy[n][c] * in.normed[n][c] * gate;
      if (op.bias) dbias[0][op.gate ? c : c / dim] += dgate[n][c];
    }
    for (int64_t c = 0; c < x.cols(); c += dim) in.norm.backward(x[n].subspan(c, dim), dx[n].subspan(c, dim));
  }
  dx.store(op.dx);
  dgate.store(op.dgate);
  dweight.add_to(op.dweight);
  dbias.add_to(op.dbias);
}

}  // namespace

void define_norms(Device& device) {
  device.define<ops::RmsNormForward>(rms_norm_forward);
  device.define<ops::RmsNormBackward>(rms_norm_backward);
  device.define<ops::L2NormForward>(l2_norm_forward);
  device.define<ops::L2NormBackward>(l2_norm_backward);
  device.define<ops::GatedNormForward>(gated_norm_forward);
  device.define<ops::GatedNormBackward>(gated_norm_backward);
  device.honour<ops::GatedNormForward, ops::GatedNormBackward>(ops::Needs::kActivation);
}

}  // namespace facet::reference
