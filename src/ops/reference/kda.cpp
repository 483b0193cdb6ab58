// The delta rule, one token at a time.

#include <algorithm>

#include "ops/reference/matrix.h"

namespace facet::reference {
namespace {

struct KdaGradients {
  Matrix &q, &k;  // Shared by a group of heads.
  Matrix v, log_decay, beta;
};

struct KdaHead {
  Matrix q, k, v, log_decay, beta;
  int64_t dim;
  double scale;

  KdaHead(const ops::KdaForward& op, const HeadView& head)
      : q(head.shared(op.q)),
        k(head.shared(op.k)),
        v(head.of(op.v)),
        log_decay(head.of(op.log_decay)),
        beta(head.of(op.beta)),
        dim(q.cols()),
        scale(1 / std::sqrt(dim)) {}

  int64_t decay_column(int64_t channel) const { return channel % log_decay.cols(); }

  void decay(int64_t t, Matrix& state) const {
    for (int64_t a = 0; a < dim; ++a) {
      const double alpha = std::exp(log_decay[t][decay_column(a)]);
      for (double& value : state[a]) value *= alpha;
    }
  }

  // Writes token t into a decayed state, and returns its error v - S^T k.
  std::vector<double> write(int64_t t, Matrix& state) const {
    std::vector<double> error(v[t].begin(), v[t].end());
    for (int64_t a = 0; a < dim; ++a) add_scaled(error, -k[t][a], state[a]);
    for (int64_t a = 0; a < dim; ++a) add_scaled(state[a], beta[t][0] * k[t][a], error);
    return error;
  }

  // From the decayed state of token `begin`: that of every `step`-th token up to `end`.
  std::vector<Matrix> decayed_states(Matrix state, int64_t begin, int64_t end, int64_t step) const {
    std::vector<Matrix> states;
    for (int64_t t = begin; t < end; ++t) {
      if (t > begin) decay(t, state);
      if ((t - begin) % step == 0) states.push_back(state);
      write(t, state);
    }
    return states;
  }

  // Takes `dstate` from after token t to before it.
  void backward(int64_t t, const Matrix& decayed, ConstRow d_o, Matrix& dstate, KdaGradients& grad) const {
    Matrix state = decayed;
    const std::vector<double> error = write(t, state);
    for (int64_t a = 0; a < dim; ++a) {
      grad.q[t][a] += scale * dot(state[a], d_o);
      add_scaled(dstate[a], scale * q[t][a], d_o);
      const double dwrite = dot(dstate[a], error);
      grad.beta[t][0] += k[t][a] * dwrite;
      grad.k[t][a] += beta[t][0] * dwrite;
      add_scaled(grad.v[t], beta[t][0] * k[t][a], dstate[a]);  // Also the gradient of the error.
    }
    for (int64_t a = 0; a < dim; ++a) {
      grad.k[t][a] -= dot(decayed[a], grad.v[t]);
      add_scaled(dstate[a], -k[t][a], grad.v[t]);
      grad.log_decay[t][decay_column(a)] += dot(dstate[a], decayed[a]);
    }
    decay(t, dstate);
  }

  // States are recomputed a stretch at a time, as all of a long case's would take most of a gigabyte.
  void backward(const Matrix& d_o, KdaGradients& grad) const {
    constexpr int64_t kStretch = 50;
    Matrix dstate(dim, v.cols());
    const std::vector<Matrix> starts = decayed_states(dstate, 0, d_o.rows(), kStretch);
    for (int64_t begin = (std::ssize(starts) - 1) * kStretch; begin >= 0; begin -= kStretch) {
      const int64_t end = std::min(begin + kStretch, d_o.rows());
      const std::vector<Matrix> decayed = decayed_states(starts[begin / kStretch], begin, end, 1);
      for (int64_t t = end - 1; t >= begin; --t) backward(t, decayed[t - begin], d_o[t], dstate, grad);
    }
  }
};

// Without `states`, each head starts from zero.
void kda_forward(const ops::KdaForward& op, const Tensor& states) {
  for_each_head(op.shape, [&](const HeadView& head) {
    const KdaHead in(op, head);
    const Tensor kept = states.row_range(head.head * in.dim, in.dim);
    Matrix state = kept ? Matrix(kept) : Matrix(in.dim, in.v.cols());
    Matrix o(in.q.rows(), in.v.cols());
    for (int64_t t = 0; t < o.rows(); ++t) {
      in.decay(t, state);
      in.write(t, state);
      for (int64_t a = 0; a < in.dim; ++a) add_scaled(o[t], in.scale * in.q[t][a], state[a]);
    }
    o.store(head.of(op.o));
    state.store(kept);
  });
}

void kda_backward(const ops::KdaBackward& op) {
  for_each_group(op.forward.shape, [&](const std::vector<HeadView>& group) {
    Matrix dq = Matrix::zeros_like(group[0].shared(op.dq));
    Matrix dk = dq;
    for (const HeadView& head : group) {
      KdaGradients grad{.q = dq,
                        .k = dk,
                        .v = Matrix::zeros_like(head.of(op.dv)),
                        .log_decay = Matrix::zeros_like(head.of(op.dlog_decay)),
                        .beta = Matrix::zeros_like(head.of(op.dbeta))};
      KdaHead(op.forward, head).backward(Matrix(head.of(op.d_o)), grad);
      grad.v.store(head.of(op.dv));
      grad.log_decay.store(head.of(op.dlog_decay));
      grad.beta.store(head.of(op.dbeta));
    }
    dq.store(group[0].shared(op.dq));
    dk.store(group[0].shared(op.dk));
  });
}

}  // namespace

void define_kda(Device& device) {
  using ops::Needs;
  device.define<ops::KdaForward>([](const ops::KdaForward& op) { kda_forward(op, {}); });
  device.define<ops::KdaDecode>([](const ops::KdaDecode& op) { kda_forward(op.step, op.state); });
  device.define<ops::KdaBackward>(kda_backward);
  device.honour<ops::KdaForward, ops::KdaDecode, ops::KdaBackward>(Needs::kDocuments | Needs::kKeyHeads |
                                                                   Needs::kValueDim | Needs::kHeadDecay);
}

}  // namespace facet::reference
