// LinSimp's gradients. psi is recomputed (product 3) already divided by its query's normaliser. With i running down,
// dY = [U * do, -do . o] [w, D + 1], and dstate the gradient of the state, summed over the queries so far:
//   dU += (psi M) * do                                            product 4
//   dstate += dY^T psi                                            product 5
//   dl = psi * (dY state)                                         product 6
//   dz = dl omega - rowsum(dl) z,  dq = column sums of (dz * R),  dR += dz * q       product 7
//   dchi_i = [v_i, 1] dstate,  dv_i = dstate chi_i
// Each segment starts dstate at zero. A scan then gives it the later segments' total, which finishes dchi and dv.
// dstate also starts at zero with each document's last query.

namespace facet::cpu::HWY_NAMESPACE {

// A query's state is summed forwards from the last multiple of this. Subtracting back to it would cancel badly.
constexpr int64_t kReplay = 8;

struct LinSimpGradientWork : LinSimpWork {
  LinSimpGradientWork(Arena& arena, const LinSimpShape& shape)
      : LinSimpWork(arena, shape),
        base_state(take_matrix(arena, shape.dim + 1, shape.features)),
        base_m(take_matrix(arena, shape.features, shape.dim)),
        state(take_matrix(arena, shape.dim + 1, shape.features)),
        dstate(take_matrix(arena, shape.dim + 1, shape.features)),
        dy(take_matrix(arena, kAnchorBlock, shape.dim + 1)),
        dl(take_matrix(arena, kAnchorBlock, shape.features)),
        dk(take_matrix(arena, shape.segments.size, shape.dim)),
        d_o(take_vector(arena, shape.dim)) {}

  Matrix base_state, base_m, state, dstate, dy, dl, dk;
  float* d_o;

  // Sets state and m to the sums up to row j of the segment. j runs down the `rows` of one document, which has the
  // state `entering` before them, or none.
  void replay(const Matrix& entering, Range rows, int64_t j) const {
    const int64_t base = rows.begin + (j - rows.begin) / kReplay * kReplay;
    const Matrix start = base == rows.begin ? entering : base_state;
    if (start.data != nullptr && (j + 1 == rows.end || j + 1 == base + kReplay)) {
      const Range before{rows.begin, base};
      if (before.size() > 0) multiply_from(entering, base_state, transposed(keys.v.at(before)), keys.chi.at(before));
      transpose(start.top(m.cols), base_m);
    }
    const Matrix v = keys.v.at({base, j + 1}), chi = keys.chi.at({base, j + 1});
    multiply_from(start, state, transposed(v), chi);
    multiply_from(start.data == nullptr ? Matrix{} : base_m, m, transposed(chi), v);
  }
};

// Back through phi = exp(omega x - |x|^2 / 2): with dl = phi * dphi, dx = dl omega - rowsum(dl) x. dl replaces dphi.
inline HWY_NOINLINE void features_backward(const FeatureMap& map, const Matrix x, const Matrix phi, const Matrix dphi,
                                           const Matrix dx) {
  for (int64_t c = 0; c < x.rows; ++c) {
    Vec total = zeros();
    for (int64_t f = 0; f < phi.cols; f += kLanes) {
      const Vec dl = load(phi[c] + f) * load(dphi[c] + f);
      store(dl, dphi[c] + f);
      total += dl;
    }
    const Vec pull = hn::Neg(hn::SumOfLanes(kFloats, total));
    for (int64_t i = 0; i < x.cols; i += kLanes) store(pull * load(x[c] + i), dx[c] + i);
  }
  multiply_add(dx, dphi, map.omega);
}

// One block of a query's anchors. It adds dq to work.sum.
inline void anchors_backward(LinSimpGradientWork& work, const FeatureMap& map, Range anchors, float normaliser,
                             float delta, const Matrix& dr, const Matrix& du) {
  work.project(map, anchors);
  exponentiate(work.psi, work.offsets, normaliser);
  multiply(work.y, work.psi, work.m);
  add_scaled_columns(work.y, work.d_o, du);

  const Matrix dy = work.dy.top(anchors.size()), dl = work.dl.top(anchors.size());
  scale_columns(work.u.at(anchors), work.d_o, dy);
  for (int64_t c = 0; c < dy.rows; ++c) dy[c][dy.cols - 1] = -delta;
  multiply_add(work.dstate, transposed(dy), work.psi);
  multiply(dl, dy, work.state);

  const Matrix& dz = work.y;
  features_backward(map, work.z, work.psi, dl, dz);
  add_column_dots(dz, work.r.at(anchors), 1, work.sum);
  add_scaled_columns(dz, work.q, dr);
}

// What a segment's own queries add to the gradients of its keys.
struct KeyGradients {
  KeyGradients(Arena& arena, const LinSimpShape& shape)
      : dchi(take_matrix(arena, shape.segments.size, shape.features)),
        dv(take_matrix(arena, shape.segments.size, shape.dim)) {}

  Matrix dchi, dv;
};

inline void linsimp_backward(const ops::LinSimpBackward& op, Team team, Arena& scratch) {
  const ops::LinSimpForward& forward = op.forward;
  const LinSimpShape shape(forward);
  const Segments& segments = shape.segments;
  const LinSimpShared shared(scratch, shape);
  const WindowSums drs(scratch, segments, shape.window), dus(scratch, segments, shape.window);
  const Copies<KeyGradients, LinSimpShape> key_gradients(scratch, segments.count(), shape);
  const Copies<LinSimpGradientWork, LinSimpShape> works(scratch, team.size(), shape);
  if (scratch.planning()) return;
  shared.prepare(forward, team, [&](int thread) { return works[thread].keys; });

  segments.run(team, [&](const Segment& segment, int thread) {
    const Head& head = segment.head;
    const FeatureMap map = shared.map(head);
    const Matrix entering = shared.state(segment);
    const Tensor q = head.of(forward.in.q), o = head.of(forward.o), d_o = head.of(op.d_o), dq = head.of(op.grad.q);
    const WindowSums::Rows dr = drs.start(segment), du = dus.start(segment);
    const KeyGradients own = key_gradients[segments.slot(segment)];
    LinSimpGradientWork work = works[thread];
    work.load_segment(forward, segment, map);
    fill(work.dstate, 0);
    const Window window = head.window(shape.window);
    Range rows = last_document_rows(segment);
    for (int64_t j = segment.positions.size() - 1; j >= 0; --j) {
      const int64_t i = segment.positions.begin + j;
      if (j < rows.begin) rows = document_rows(segment, j);
      work.replay(window.documents.start_of(i) < segment.positions.begin ? entering : Matrix{}, rows, j);
      copy(Row(q, i), work.q);
      copy(Row(d_o, i), work.d_o);
      clear(work.sum, shape.dim);
      const float normaliser = head.normalisers(forward.saved)[i], delta = dot(Row(d_o, i), Row(o, i));
      for (int64_t first = window.of(i).begin; first <= i; first += kAnchorBlock) {
        const Range anchors = anchor_block(first, i);
        anchors_backward(work, map, anchors, normaliser, delta, dr.at(anchors), du.at(anchors));
      }
      copy(work.sum, Row(dq, i));
      multiply(own.dchi.row_range(j, 1), work.keys.v.row_range(j, 1), work.dstate);
      for (int64_t d = 0; d < shape.dim; ++d) own.dv[j][d] = dot(work.dstate[d], work.keys.chi[j], shape.features);
      if (window.documents.restart_at(i)) fill(work.dstate, 0);
    }
    copy(work.dstate, entering);
  });

  shared.scan(team, true);
  segments.run(team, [&](const Segment& segment, int thread) {
    const FeatureMap map = shared.map(segment.head);
    const Matrix later = shared.state(segment);
    const int64_t rows = segment.positions.size();
    const KeyGradients own = key_gradients[segments.slot(segment)];
    LinSimpGradientWork work = works[thread];
    work.keys.load(forward, segment, map);
    const Range last = last_document_rows(segment);
    multiply_add(own.dchi.at(last), work.keys.v.at(last), later);
    transpose(later.top(shape.dim), work.m);
    multiply_add(own.dv.at(last), work.keys.chi.at(last), work.m);
    features_backward(map, work.keys.k, work.keys.chi, own.dchi, work.dk.top(rows));
    copy(work.dk, segment.head.of(op.grad.k, segment.positions));
    copy(own.dv, segment.head.of(op.grad.v, segment.positions));
    drs.finish(segment, op.grad.r);
    dus.finish(segment, op.grad.u);
  });
}

}  // namespace facet::cpu::HWY_NAMESPACE
