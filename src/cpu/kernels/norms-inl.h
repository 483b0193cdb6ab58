// The kernels of ops/norms.h. For y = r x with r = (c sum(x^2) + eps)^(-1/2), the gradient is
//   dx = r (dy - c r^2 (dy . x) x),
// where c is 1 / size for an RMS norm and 1 for an L2 norm.

namespace facet::cpu::HWY_NAMESPACE {

template <class R>
HWY_INLINE float inverse_rms(R x, float eps) {
  return 1 / std::sqrt(dot(x, x) / static_cast<float>(x.size()) + eps);
}

inline float inverse_length(float squares) { return 1 / std::sqrt(squares + ops::kL2Epsilon); }

template <class R>
void rms_norm_forward_as(const ops::RmsNormForward& op, Team team) {
  team.split(op.x.rows, op.x.cols, [&](Range rows, int64_t) {
    const R weight(op.weight, 0);
    for (int64_t n = rows.begin; n < rows.end; ++n) {
      const R sum(op.branch ? op.sum : op.x, n), y(op.y, n);
      if (op.branch) {
        const R x(op.x, n), branch(op.branch, n);
        for (int64_t i = 0; i < x.size(); i += kLanes) sum.store(x.load(i) + branch.load(i), i);
      }
      const Vec r = splat(inverse_rms(sum, op.eps));
      for (int64_t i = 0; i < y.size(); i += kLanes) y.store(sum.load(i) * r * weight.load(i), i);
    }
  });
}

inline void rms_norm_forward(const ops::RmsNormForward& op, Team team) {
  const bool plain = are_plain(op.x.cols, op.x, op.branch, op.sum, op.weight, op.y);
  (plain ? rms_norm_forward_as<PlainRow> : rms_norm_forward_as<Row>)(op, team);
}

template <class R>
void rms_norm_backward_as(const ops::RmsNormBackward& op, Team team, Arena& scratch) {
  const int64_t width = op.x.cols;
  const PartialSums dweights(scratch, team.parts(op.x.rows, width), width);
  if (scratch.planning()) return;
  team.split(op.x.rows, width, [&](Range rows, int64_t part) {
    const R weight(op.weight, 0);
    float* dweight = dweights.start(part);
    for (int64_t n = rows.begin; n < rows.end; ++n) {
      const R x(op.x, n), dy(op.dy, n), dx(op.dx, n), dbranch(op.dbranch, n);
      Vec squares = zeros(), along = zeros();
      for (int64_t i = 0; i < width; i += kLanes) {
        const Vec value = x.load(i);
        squares = mul_add(value, value, squares);
        along = mul_add(dy.load(i) * weight.load(i), value, along);
      }
      const float r = 1 / std::sqrt(lane_sum(squares) / static_cast<float>(width) + op.eps);
      const Vec pull = splat(lane_sum(along) * r * r * r / static_cast<float>(width));
      for (int64_t i = 0; i < width; i += kLanes) {
        const Vec value = x.load(i), scaled = dy.load(i) * splat(r);
        add_product_to(dweight + i, scaled, value);
        const Vec total = dx.load(i) + hn::MulSub(scaled, weight.load(i), pull * value);
        dx.store(total, i);
        if (op.dbranch) dbranch.store(total, i);
      }
    }
  });
  dweights.finish(op.dweight);
}

inline void rms_norm_backward(const ops::RmsNormBackward& op, Team team, Arena& scratch) {
  const bool plain = are_plain(op.x.cols, op.x, op.weight, op.dy, op.dx, op.dbranch);
  (plain ? rms_norm_backward_as<PlainRow> : rms_norm_backward_as<Row>)(op, team, scratch);
}

template <class R>
void l2_norm_forward_as(const ops::L2NormForward& op, Team team) {
  const int64_t dim = op.head_dim;
  team.split(op.x.rows, op.x.cols, [&](Range rows, int64_t) {
    for (int64_t n = rows.begin; n < rows.end; ++n) {
      for (int64_t h = 0; h * dim < op.x.cols; ++h) {
        const R x(op.x, n, h * dim, dim), y(op.y, n, h * dim, dim);
        const Vec scale = splat(inverse_length(dot(x, x)) * (op.scale ? op.scale.as<float>()[h] : 1));
        for (int64_t i = 0; i < dim; i += kLanes) y.store(x.load(i) * scale, i);
      }
    }
  });
}

inline void l2_norm_forward(const ops::L2NormForward& op, Team team) {
  const bool plain = are_plain(op.head_dim, op.x, op.y);
  (plain ? l2_norm_forward_as<PlainRow> : l2_norm_forward_as<Row>)(op, team);
}

template <class R>
void l2_norm_backward_as(const ops::L2NormBackward& op, Team team, Arena& scratch) {
  const int64_t dim = op.head_dim, heads = op.x.cols / dim;
  const PartialSums dscales(scratch, team.parts(op.x.rows, op.x.cols), heads);
  if (scratch.planning()) return;
  team.split(op.x.rows, op.x.cols, [&](Range rows, int64_t part) {
    float* dscale = dscales.start(part);
    for (int64_t n = rows.begin; n < rows.end; ++n) {
      for (int64_t h = 0; h < heads; ++h) {
        const R x(op.x, n, h * dim, dim), dy(op.dy, n, h * dim, dim), dx(op.dx, n, h * dim, dim);
        const float r = inverse_length(dot(x, x)), along = dot(dy, x) * r;
        dscale[h] += along;
        const Vec scale = splat(r * (op.scale ? op.scale.as<float>()[h] : 1)), pull = splat(along * r);
        for (int64_t i = 0; i < dim; i += kLanes) dx.store(scale * hn::NegMulAdd(pull, x.load(i), dy.load(i)), i);
      }
    }
  });
  if (op.scale) dscales.finish(op.dscale);
}

inline void l2_norm_backward(const ops::L2NormBackward& op, Team team, Arena& scratch) {
  const bool plain = are_plain(op.head_dim, op.x, op.dy, op.dx);
  (plain ? l2_norm_backward_as<PlainRow> : l2_norm_backward_as<Row>)(op, team, scratch);
}

// The gate of one token and head. With a bias it is sigmoid(gate + bias) by channel, or sigmoid(bias[h]). Without, it
// is silu(gate), or 1.
template <class R>
class OutputGate {
 public:
  OutputGate(const Tensor& gate, const Tensor& bias, int64_t n, int64_t h, int64_t dim)
      : gate_(gate, n, h * dim, dim),
        bias_(bias, 0, gate ? h * dim : h, gate ? dim : 1),
        by_channel_(gate),
        silu_(gate && !bias),
        shared_(gate || !bias ? 1 : sigmoid(bias.as<float>()[h])) {}

  bool is_silu() const { return silu_; }

  HWY_INLINE Vec load(int64_t at) const {
    if (!by_channel_) return splat(shared_);
    const Vec logit = gate_.load(at);
    return silu_ ? logit * sigmoid(logit) : sigmoid(logit + bias_.load(at));
  }

  // The derivative of a silu gate.
  HWY_INLINE Vec slope(int64_t at) const { return silu_slope(gate_.load(at), sigmoid(gate_.load(at))); }

 private:
  R gate_, bias_;
  bool by_channel_, silu_;
  float shared_;
};

template <class R>
void gated_norm_forward_as(const ops::GatedNormForward& op, Team team) {
  const int64_t dim = op.weight.cols;
  team.split(op.x.rows, op.x.cols, [&](Range rows, int64_t) {
    const R weight(op.weight, 0);
    for (int64_t n = rows.begin; n < rows.end; ++n) {
      for (int64_t h = 0; h * dim < op.x.cols; ++h) {
        const R x(op.x, n, h * dim, dim), y(op.y, n, h * dim, dim);
        const OutputGate<R> gate(op.gate, op.bias, n, h, dim);
        const Vec r = splat(inverse_rms(x, op.eps));
        for (int64_t i = 0; i < dim; i += kLanes) y.store(x.load(i) * r * weight.load(i) * gate.load(i), i);
      }
    }
  });
}

inline void gated_norm_forward(const ops::GatedNormForward& op, Team team) {
  const bool plain = are_plain(op.weight.cols, op.x, op.weight, op.gate, op.bias, op.y);
  (plain ? gated_norm_forward_as<PlainRow> : gated_norm_forward_as<Row>)(op, team);
}

template <class R>
void gated_norm_backward_as(const ops::GatedNormBackward& op, Team team, Arena& scratch) {
  const int64_t dim = op.weight.cols, parts = team.parts(op.x.rows, op.x.cols);
  const PartialSums dweights(scratch, parts, dim), dbiases(scratch, parts, op.bias.cols);
  const Matrix dnormeds = take_matrix(scratch, parts, dim);
  if (scratch.planning()) return;
  team.split(op.x.rows, op.x.cols, [&](Range rows, int64_t part) {
    const R weight(op.weight, 0);
    float* dweight = dweights.start(part);
    float* dbias = dbiases.start(part);
    float* dnormed = dnormeds[part];
    for (int64_t n = rows.begin; n < rows.end; ++n) {
      for (int64_t h = 0; h * dim < op.x.cols; ++h) {
        const Range head{h * dim, (h + 1) * dim};
        const R x(op.x, n, head), dy(op.dy, n, head), dx(op.dx, n, head), dgate(op.dgate, n, head);
        const OutputGate<R> gate(op.gate, op.bias, n, h, dim);
        const Vec r = splat(inverse_rms(x, op.eps));
        Vec along = zeros(), dshared = zeros();
        for (int64_t i = 0; i < dim; i += kLanes) {
          const Vec open = gate.load(i), normed = x.load(i) * r, passed = dy.load(i) * open;
          const Vec dn = passed * weight.load(i);
          const Vec dlogit = gate.is_silu() ? dy.load(i) * weight.load(i) * normed * gate.slope(i)
                                            : dn * normed * (splat(1.0F) - open);
          store(dn, dnormed + i);
          add_product_to(dweight + i, passed, normed);
          along = mul_add(dn, normed, along);
          dshared += dlogit;
          if (op.gate) dgate.store(dlogit, i);
          if (op.gate && op.bias) add_to(dbias + head.begin + i, dlogit);
        }
        if (!op.gate && op.bias) dbias[h] += lane_sum(dshared);
        const Vec pull = splat(lane_sum(along) / static_cast<float>(dim)) * r;
        for (int64_t i = 0; i < dim; i += kLanes) dx.store(r * hn::NegMulAdd(pull, x.load(i), load(dnormed + i)), i);
      }
    }
  });
  dweights.finish(op.dweight);
  if (op.bias) dbiases.finish(op.dbias);
}

inline void gated_norm_backward(const ops::GatedNormBackward& op, Team team, Arena& scratch) {
  const bool plain = are_plain(op.weight.cols, op.x, op.weight, op.gate, op.bias, op.dy, op.dx, op.dgate);
  (plain ? gated_norm_backward_as<PlainRow> : gated_norm_backward_as<Row>)(op, team, scratch);
}

}  // namespace facet::cpu::HWY_NAMESPACE
