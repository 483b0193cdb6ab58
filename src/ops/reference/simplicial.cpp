// LinSimp and WinSimp as what they have in common: for query i and anchor c, z = q_i * r_c is scored against some
// slots, and one softmax over all (c, slot) averages value_slot * u_c.
//
//             slot        logit                    value       mass in the normaliser
//   WinSimp   key j       z . k_j                  v_j         1
//   LinSimp   feature p   z . omega_p - |z|^2 / 2  row p of M  a_p

#include <algorithm>

#include "ops/reference/matrix.h"

namespace facet::reference {
namespace {

struct Streams {
  Matrix q, k, r, v, u;

  Streams(const ops::SimplicialStreams& in, const HeadView& head)
      : q(head.of(in.q)), k(head.of(in.k)), r(head.of(in.r)), v(head.of(in.v)), u(head.of(in.u)) {}
  explicit Streams(const Matrix& like) : q(like.rows(), like.cols()), k(q), r(q), v(q), u(q) {}

  void store(const ops::SimplicialStreams& out, const HeadView& head) const {
    q.store(head.of(out.q));
    k.store(head.of(out.k));
    r.store(head.of(out.r));
    v.store(head.of(out.v));
    u.store(head.of(out.u));
  }
};

// Rows [first, first + count) of these.
struct Slots {
  const Matrix& keys;
  const Matrix& values;
  ConstRow masses;
  int64_t first;
  int64_t count;
  double norm_term;  // The logit's multiple of |z|^2.
};

struct SlotGradients {
  Matrix& keys;
  Matrix& values;
  Row masses;
};

class Query {
 public:
  Query(const Streams& in, int64_t i, int64_t window, const Slots& slots)
      : in_(in),
        slots_(slots),
        i_(i),
        newest_(in.r.rows() - in.q.rows() + i),
        anchors_(std::min(window, newest_ + 1)),
        z_(anchors_, in.q.cols()),
        p_(anchors_, slots.count),
        read_(z_),
        o_(in.q.cols()) {
    double top = -HUGE_VAL;
    for (int64_t age = 0; age < anchors_; ++age) {
      add_product(z_[age], in.q[i], in.r[newest_ - age]);
      const double offset = slots.norm_term * dot(z_[age], z_[age]);
      for (int64_t s = 0; s < slots.count; ++s) p_[age][s] = dot(z_[age], slots.keys[slots.first + s]) + offset;
      top = std::max(top, std::ranges::max(p_[age]));
    }
    double total = 0;
    for (int64_t age = 0; age < anchors_; ++age) {
      for (double& weight : p_[age]) weight = std::exp(weight - top);
      total += dot(p_[age], slots.masses.subspan(slots.first));
    }
    for (int64_t age = 0; age < anchors_; ++age) {
      for (int64_t s = 0; s < slots.count; ++s)
        add_scaled(read_[age], p_[age][s] /= total, slots.values[slots.first + s]);
      add_product(o_, read_[age], in.u[newest_ - age]);
    }
  }

  void forward(Row o) const { std::ranges::copy(o_, o.begin()); }

  // Adds to the gradients of q, r, u and the slots.
  void backward(ConstRow d_o, Streams& grad, const SlotGradients& dslots) const {
    const double mean = dot(d_o, o_);
    for (int64_t age = 0; age < anchors_; ++age) {
      const int64_t c = newest_ - age;
      std::vector<double> dread(d_o.size());
      std::vector<double> dz(d_o.size());
      add_product(dread, d_o, in_.u[c]);
      add_product(grad.u[c], d_o, read_[age]);
      for (int64_t s = slots_.first; s < slots_.first + slots_.count; ++s) {
        const double p = p_[age][s - slots_.first];
        const double dlogit = p * (dot(dread, slots_.values[s]) - mean * slots_.masses[s]);
        add_scaled(dslots.values[s], p, dread);
        dslots.masses[s] -= p * mean;
        add_scaled(dslots.keys[s], dlogit, z_[age]);
        add_scaled(dz, dlogit, slots_.keys[s]);
        add_scaled(dz, 2 * slots_.norm_term * dlogit, z_[age]);
      }
      add_product(grad.q[i_], dz, in_.r[c]);
      add_product(grad.r[c], dz, in_.q[i_]);
    }
  }

 private:
  const Streams& in_;
  Slots slots_;
  int64_t i_;
  int64_t newest_;  // The row of r and u at position i.
  int64_t anchors_;
  Matrix z_, p_, read_;
  std::vector<double> o_;
};

struct WinSimpHead {
  const ops::WinSimpForward& op;
  Streams in;
  std::vector<double> ones;

  WinSimpHead(const ops::WinSimpForward& forward, const HeadView& head)
      : op(forward), in(op.in, head), ones(in.k.rows(), 1) {}

  Query query(int64_t i) const {
    const int64_t end = in.k.rows() - in.q.rows() + i + 1;
    const int64_t keys = std::min(op.key_window, end);
    return {in, i, op.anchor_window, {in.k, in.v, ones, end - keys, keys, 0}};
  }
};

struct LinSimpHead {
  const ops::LinSimpForward& op;
  Streams in;
  Matrix omega;
  Matrix chi;             // phi(k_j)
  Matrix a;               // Row i is a_i.
  std::vector<Matrix> m;  // M_i

  // The sums start from m0 and a0, or from zero.
  LinSimpHead(const ops::LinSimpForward& forward, const HeadView& head, const Tensor& m0 = {}, const Tensor& a0 = {})
      : op(forward),
        in(op.in, head),
        omega(op.omega.row_range(head.head * op.features(), op.features())),
        chi(in.k.rows(), omega.rows()),
        a(chi) {
    Matrix state = m0 ? Matrix(m0) : Matrix(omega.rows(), in.v.cols());
    const Matrix start = a0 ? Matrix(a0) : Matrix(1, omega.rows());
    for (int64_t j = 0; j < chi.rows(); ++j) {
      for (int64_t p = 0; p < omega.rows(); ++p) {
        chi[j][p] = std::exp(dot(omega[p], in.k[j]) - dot(in.k[j], in.k[j]) / 2);
        a[j][p] = chi[j][p] + (j > 0 ? a[j - 1][p] : start[0][p]);
        add_scaled(state[p], chi[j][p], in.v[j]);
      }
      m.push_back(state);
    }
  }

  Query query(int64_t i) const { return {in, i, op.window, {omega, m[i], a[i], 0, omega.rows(), -0.5}}; }
};

template <class Head>
void answer_queries(const Head& head, const HeadView& view) {
  Matrix o(head.in.q.rows(), head.in.q.cols());
  for (int64_t i = 0; i < o.rows(); ++i) head.query(i).forward(o[i]);
  o.store(view.of(head.op.o));
}

template <class Head, class Op>
void simplicial_forward(const Op& op) {
  for_each_head(op.shape, [&](const HeadView& view) { answer_queries(Head(op, view), view); });
}

void linsimp_decode(const ops::LinSimpDecode& op) {
  for_each_head(op.step.shape, [&](const HeadView& view) {
    const Tensor m = op.m.row_range(view.head * op.a.cols, op.a.cols);
    const Tensor a = op.a.row_range(view.head, 1);
    const LinSimpHead head(op.step, view, m, a);
    answer_queries(head, view);
    head.m.back().store(m);
    Matrix last(1, a.cols);
    std::ranges::copy(head.a[head.a.rows() - 1], last[0].begin());
    last.store(a);
  });
}

void winsimp_backward(const ops::WinSimpBackward& op) {
  for_each_head(op.forward.shape, [&](const HeadView& view) {
    const WinSimpHead head(op.forward, view);
    const Matrix d_o(view.of(op.d_o));
    Streams grad(d_o);
    std::vector<double> unused(d_o.rows());
    for (int64_t i = 0; i < d_o.rows(); ++i) head.query(i).backward(d_o[i], grad, {grad.k, grad.v, unused});
    grad.store(op.grad, view);
  });
}

void linsimp_backward(const ops::LinSimpBackward& op) {
  for_each_head(op.forward.shape, [&](const HeadView& view) {
    const LinSimpHead head(op.forward, view);
    const Matrix d_o(view.of(op.d_o));
    Streams grad(d_o);
    // Token i is in every later state, so going backwards these sums are the gradients of what it wrote.
    Matrix dm(head.omega.rows(), d_o.cols());
    std::vector<double> da(dm.rows());
    Matrix unused = dm;
    for (int64_t i = d_o.rows() - 1; i >= 0; --i) {
      head.query(i).backward(d_o[i], grad, {unused, dm, da});
      for (int64_t p = 0; p < dm.rows(); ++p) {
        const double dlog_chi = head.chi[i][p] * (dot(dm[p], head.in.v[i]) + da[p]);
        add_scaled(grad.v[i], head.chi[i][p], dm[p]);
        add_scaled(grad.k[i], dlog_chi, head.omega[p]);
        add_scaled(grad.k[i], -dlog_chi, head.in.k[i]);
      }
    }
    grad.store(op.grad, view);
  });
}

}  // namespace

void define_simplicial(Device& device) {
  device.define<ops::LinSimpForward>(simplicial_forward<LinSimpHead, ops::LinSimpForward>);
  device.define<ops::LinSimpBackward>(linsimp_backward);
  device.define<ops::WinSimpForward>(simplicial_forward<WinSimpHead, ops::WinSimpForward>);
  device.define<ops::LinSimpDecode>(linsimp_decode);
  device.define<ops::WinSimpDecode>([](const ops::WinSimpDecode& op) { simplicial_forward<WinSimpHead>(op.step); });
  device.define<ops::WinSimpBackward>(winsimp_backward);
  device.honour<ops::LinSimpForward, ops::LinSimpBackward, ops::WinSimpForward, ops::WinSimpBackward>(
      ops::Needs::kDocuments);
}

}  // namespace facet::reference
