#include "facet/ops/streams.h"

#include <algorithm>

#include "facet/ops/norms.h"
#include "ops/internal/documents.h"
#include "ops/reference/matrix.h"

namespace facet::reference {
namespace {

int64_t position_in_document(const Sequences& sequences, int64_t row) {
  return row % sequences.length - sequences.document_of(row).begin;
}

void find_documents(const ops::FindDocuments& op) {
  auto* spans = op.spans.as<DocumentSpan>();
  for (int64_t first = 0; first < op.tokens.rows; first += op.length) {
    const int32_t* ids = op.tokens.as<int32_t>() + first;
    for (int32_t begin = 0, end = 0; begin < op.length; begin = end) {
      end = static_cast<int32_t>(std::find(ids + begin + 1, ids + op.length, op.start_token) - ids);
      std::fill(spans + first + begin, spans + first + end, DocumentSpan{begin, end});
    }
  }
}

Matrix swiglu(const Matrix& gate, Matrix up, bool use_sigmoid) {
  for (int64_t n = 0; n < up.rows(); ++n) {
    for (int64_t c = 0; c < up.cols(); ++c) up[n][c] *= (use_sigmoid ? sigmoid : silu)(gate[n][c]);
  }
  return up;
}

void swiglu_forward(const ops::SwigluForward& op) { swiglu(Matrix(op.gate), Matrix(op.up), op.sigmoid).store(op.y); }

void swiglu_backward(const ops::SwigluBackward& op) {
  const Matrix gate(op.gate);
  const Matrix up(op.up);
  const Matrix dy(op.dy);
  const auto slope = op.sigmoid ? sigmoid_slope : silu_slope;
  Matrix dgate(up.rows(), up.cols());
  for (int64_t n = 0; n < up.rows(); ++n) {
    for (int64_t c = 0; c < up.cols(); ++c) dgate[n][c] = dy[n][c] * up[n][c] * slope(gate[n][c]);
  }
  dgate.store(op.dgate);
  swiglu(gate, dy, op.sigmoid).store(op.dup);
  swiglu(gate, up, op.sigmoid).store(op.y);
}

void rope(const ops::Rope& op) {
  Matrix x(op.x);
  const int64_t half = op.turned_dim() / 2;
  for (int64_t n = 0; n < x.rows(); ++n) {
    const double position =
        static_cast<double>(op.start + position_in_document(op.sequences, n)) * (op.inverse ? -1 : 1);
    for (int64_t i = 0; i < half; ++i) {
      const double angle = position * std::pow(op.base, -static_cast<double>(i) / static_cast<double>(half));
      for (int64_t c = i; c < x.cols(); c += op.head_dim) {
        const double low = x[n][c];
        const double high = x[n][c + half];
        x[n][c] = low * std::cos(angle) - high * std::sin(angle);
        x[n][c + half] = high * std::cos(angle) + low * std::sin(angle);
      }
    }
  }
  x.store(op.x);
}

// Calls visit(n, source, c, tap) for each term weight[c][tap] * x[source][c] of output [n][c].
template <class Op, class Visit>
void for_each_tap(const Op& op, Visit visit) {
  const int64_t taps = op.weight.cols;
  for (int64_t n = 0; n < op.x.rows; ++n) {
    for (int64_t age = 0; age < std::min(taps, position_in_document(op.sequences, n) + 1); ++age) {
      for (int64_t c = 0; c < op.x.cols; ++c) visit(n, n - age, c, taps - 1 - age);
    }
  }
}

struct Convolution {
  Matrix x;
  Matrix weight;
  Matrix linear;
  Matrix activated;

  template <class Op>
  explicit Convolution(const Op& op) : x(op.x), weight(op.weight), linear(x.rows(), x.cols()), activated(linear) {
    for_each_tap(
        op, [&](int64_t n, int64_t source, int64_t c, int64_t tap) { linear[n][c] += weight[c][tap] * x[source][c]; });
    for (int64_t n = 0; n < x.rows(); ++n) {
      for (int64_t c = 0; c < x.cols(); ++c)
        activated[n][c] = op.residual ? x[n][c] + linear[n][c] : silu(linear[n][c]);
    }
  }
};

void short_conv_forward(const ops::ShortConvForward& op) {
  Matrix y = Convolution(op).activated;
  for (int64_t n = 0; op.norm_dim > 0 && n < y.rows(); ++n) {
    for (int64_t c = 0; c < y.cols(); c += op.norm_dim) {
      Normalizer{1, ops::kL2Epsilon}.forward(y[n].subspan(c, op.norm_dim));
    }
  }
  y.store(op.y);
}

void short_conv_backward(const ops::ShortConvBackward& op) {
  const Convolution in(op);
  Matrix gradient(op.dy);
  for (int64_t n = 0; n < op.x.rows; ++n) {
    for (int64_t c = 0; op.norm_dim > 0 && c < op.x.cols; c += op.norm_dim) {
      Normalizer{1, ops::kL2Epsilon}.backward(in.activated[n].subspan(c, op.norm_dim),
                                              gradient[n].subspan(c, op.norm_dim));
    }
    for (int64_t c = 0; !op.residual && c < op.x.cols; ++c) gradient[n][c] *= silu_slope(in.linear[n][c]);
  }
  Matrix dx = op.residual ? gradient : Matrix::zeros_like(op.x);
  Matrix dweight(op.weight.rows, op.weight.cols);
  for_each_tap(op, [&](int64_t n, int64_t source, int64_t c, int64_t tap) {
    dx[source][c] += gradient[n][c] * in.weight[c][tap];
    dweight[c][tap] += gradient[n][c] * in.x[source][c];
  });
  dx.store(op.dx);
  dweight.add_to(op.dweight);
}

double softplus(double x) { return std::max(x, 0.0) + std::log1p(std::exp(-std::abs(x))); }

void kda_gates_forward(const ops::KdaGatesForward& op) {
  const Matrix bias(op.dt_bias);
  const Matrix a_log(op.a_log);
  const int64_t dim = op.f.cols / op.b.cols;
  Matrix f(op.f);
  Matrix b(op.b);
  for (int64_t n = 0; n < f.rows(); ++n) {
    for (int64_t c = 0; c < f.cols(); ++c) f[n][c] = -std::exp(a_log[0][c / dim]) * softplus(f[n][c] + bias[0][c]);
    for (double& value : b[n]) value = sigmoid(value);
  }
  f.store(op.log_decay);
  b.store(op.beta);
}

void kda_gates_backward(const ops::KdaGatesBackward& op) {
  const Matrix bias(op.dt_bias);
  const Matrix a_log(op.a_log);
  const Matrix f(op.f);
  const Matrix b(op.b);
  const int64_t dim = f.cols() / b.cols();
  Matrix df(op.dlog_decay);
  Matrix db(op.dbeta);
  Matrix dbias(1, f.cols());
  Matrix da_log(1, b.cols());
  for (int64_t n = 0; n < f.rows(); ++n) {
    for (int64_t c = 0; c < f.cols(); ++c) {
      const double drate = -std::exp(a_log[0][c / dim]) * df[n][c];
      da_log[0][c / dim] += drate * softplus(f[n][c] + bias[0][c]);
      df[n][c] = drate * sigmoid(f[n][c] + bias[0][c]);
      dbias[0][c] += df[n][c];
    }
    for (int64_t h = 0; h < b.cols(); ++h) db[n][h] *= sigmoid_slope(b[n][h]);
  }
  df.store(op.df);
  db.store(op.db);
  dbias.add_to(op.ddt_bias);
  da_log.add_to(op.da_log);
}

}  // namespace

void define_streams(Device& device) {
  device.define<ops::SwigluForward>(swiglu_forward);
  device.define<ops::SwigluBackward>(swiglu_backward);
  device.define<ops::Rope>(rope);
  device.define<ops::ShortConvForward>(short_conv_forward);
  device.define<ops::ShortConvBackward>(short_conv_backward);
  device.define<ops::KdaGatesForward>(kda_gates_forward);
  device.define<ops::KdaGatesBackward>(kda_gates_backward);
  device.define<ops::FindDocuments>(find_documents);
  device.honour<ops::FindDocuments, ops::Rope, ops::ShortConvForward, ops::ShortConvBackward>(ops::Needs::kDocuments);
  device.honour<ops::Rope>(ops::Needs::kPartialRope);
  device.honour<ops::SwigluForward, ops::SwigluBackward, ops::ShortConvForward, ops::ShortConvBackward>(
      ops::Needs::kActivation);
}

}  // namespace facet::reference
