#include <algorithm>

#include "ops/reference/matrix.h"

namespace facet::reference {
namespace {

struct AttentionHead {
  Matrix q, k, v;
  double scale;
  int64_t window;

  AttentionHead(const ops::AttentionForward& op, const HeadView& head)
      : q(head.of(op.q)),
        k(head.shared(op.k)),
        v(head.shared(op.v)),
        scale(1 / std::sqrt(q.cols())),
        window(op.window > 0 ? op.window : k.rows()) {}

  int64_t end_key(int64_t i) const { return k.rows() - q.rows() + i + 1; }
  int64_t first_key(int64_t i) const { return std::max<int64_t>(end_key(i) - window, 0); }

  // Returns query i's softmax over its keys, and adds its output to `o`.
  std::vector<double> attend(int64_t i, Row o) const {
    const int64_t first = first_key(i);
    const int64_t keys = end_key(i) - first;
    std::vector<double> p(keys);
    for (int64_t j = 0; j < keys; ++j) p[j] = scale * dot(q[i], k[first + j]);
    const double top = std::ranges::max(p);
    double total = 0;
    for (double& weight : p) total += weight = std::exp(weight - top);
    for (int64_t j = 0; j < keys; ++j) add_scaled(o, p[j] /= total, v[first + j]);
    return p;
  }

  // Returns dq, and adds to dk and dv.
  Matrix backward(const Matrix& d_o, Matrix& dk, Matrix& dv) const {
    Matrix o(d_o.rows(), d_o.cols());
    Matrix dq(q.rows(), q.cols());
    for (int64_t i = 0; i < o.rows(); ++i) {
      const std::vector<double> weights = attend(i, o[i]);
      const double mean = dot(d_o[i], o[i]);
      for (int64_t j = first_key(i); j <= i; ++j) {
        const double p = weights[j - first_key(i)];
        const double dscore = p * (dot(d_o[i], v[j]) - mean) * scale;
        add_scaled(dq[i], dscore, k[j]);
        add_scaled(dk[j], dscore, q[i]);
        add_scaled(dv[j], p, d_o[i]);
      }
    }
    return dq;
  }
};

void attention_forward(const ops::AttentionForward& op) {
  for_each_head(op.shape, [&](const HeadView& head) {
    const AttentionHead in(op, head);
    Matrix o(in.q.rows(), in.v.cols());
    for (int64_t i = 0; i < o.rows(); ++i) in.attend(i, o[i]);
    o.store(head.of(op.o));
  });
}

void attention_backward(const ops::AttentionBackward& op) {
  for_each_group(op.forward.shape, [&](const std::vector<HeadView>& group) {
    Matrix dk = Matrix::zeros_like(group[0].shared(op.dk));
    Matrix dv = Matrix::zeros_like(group[0].shared(op.dv));
    for (const HeadView& head : group) {
      AttentionHead(op.forward, head).backward(Matrix(head.of(op.d_o)), dk, dv).store(head.of(op.dq));
    }
    dk.store(group[0].shared(op.dk));
    dv.store(group[0].shared(op.dv));
  });
}

}  // namespace

void define_attention(Device& device) {
  using ops::Needs;
  device.define<ops::AttentionForward>(attention_forward);
  device.define<ops::AttentionDecode>([](const ops::AttentionDecode& op) { attention_forward(op.step); });
  device.define<ops::AttentionBackward>(attention_backward);
  device.honour<ops::AttentionForward, ops::AttentionDecode, ops::AttentionBackward>(Needs::kDocuments |
                                                                                     Needs::kKeyHeads | Needs::kWindow);
}

}  // namespace facet::reference
