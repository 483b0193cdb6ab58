// LinSimp's gradients. psi is recomputed (product 3) already divided by its query's normaliser. With i running down,
// dY = [U * do, -do . o] [w, D + 1], and dstate the gradient of the state, summed over the queries so far:
//   dU += (psi M) * do                                            product 4, unless the forward op kept it
//   dstate += dY^T psi                                            product 5
//   dl = psi * (dY state)                                         product 6
//   dz = dl omega - rowsum(dl) z,  dq = column sums of (dz * R),  dR += dz * q       product 7
//   dchi_i = [v_i, 1] dstate,  dv_i = dstate chi_i
// Each segment starts dstate at zero. A scan then gives it the later segments' total, which finishes dchi and dv.
// dstate also starts at zero with each document's last query.

namespace facet::cpu::HWY_NAMESPACE {

// A query's state is summed forwards from the last multiple of this. Subtracting back to it would cancel badly.
constexpr int64_t kReplay = 8;

// What the blocks of one query's anchors share.
struct QueryGradient {
  int64_t row;  // In its segment.
  float normaliser;
  float delta;  // do . o
  ProductPlace psi_m;
  const float* kept_max;  // The max within the psi of a kept product, or null.
};

struct LinSimpGradientWork : LinSimpWork {
  LinSimpGradientWork(Arena& arena, const LinSimpShape& shape)
      : LinSimpWork(arena, shape),
        base_state(take_matrix(arena, shape.dim + 1, shape.features)),
        base_m(take_matrix(arena, shape.features, shape.dim)),
        states(take_matrix(arena, kReplay * round_up(shape.dim + 1, 4), shape.features)),
        dstate(take_matrix(arena, shape.dim + 1, shape.features)),
        dy(take_matrix(arena, kAnchorBlock, shape.dim)),
        dk(take_matrix(arena, shape.segments.size, shape.dim)),
        d_o(take_vector(arena, shape.dim)),
        y_factors(take_vector(arena, shape.dim)),
        last_term(take_vector(arena, shape.features)) {}

  Matrix base_state, base_m;
  Matrix states;  // Of the kReplay queries from the base on.
  Matrix dstate, dy, dk;
  Matrix state;  // The present query's.
  float *d_o, *y_factors;
  float* last_term;  // Of product 6: -do . o times a.

  // Sets state, and m if asked, to the sums up to row j of the segment. j runs down the `rows` of one document, which
  // has the state `entering` before them, or none.
  void replay(const Matrix& entering, Range rows, int64_t j, bool with_m) {
    const int64_t base = rows.begin + (j - rows.begin) / kReplay * kReplay;
    const Matrix start = base == rows.begin ? entering : base_state;
    const Matrix v = keys.v.at({base, j + 1}), chi = keys.chi.at({base, j + 1});
    const auto nth = [&](int64_t n) { return states.row_range(n * (states.rows / kReplay), dstate.rows); };
    if (j + 1 == rows.end || j + 1 == base + kReplay) {
      const Range before{rows.begin, base};
      if (before.size() > 0) multiply_from(entering, base_state, transposed(keys.v.at(before)), keys.chi.at(before));
      if (start.data == nullptr) {
        fill(nth(0), 0);
      } else if (with_m) {
        transpose(start.top(m.cols), base_m);
      }
      add_outer(start.data == nullptr ? nth(0) : start, v[0], chi[0], nth(0));
      for (int64_t n = 1; n < v.rows; ++n) add_outer(nth(n - 1), v[n], chi[n], nth(n));
    }
    state = nth(j - base);
    if (with_m) multiply_from(start.data == nullptr ? Matrix{} : base_m, m, transposed(chi), v);
  }

  // dY but for its last column, four rows at a time.
  HWY_NOINLINE void make_dy(Range anchors) const {
    const int64_t cols = dy.cols, stride = dy.stride;
    const float *from = u[anchors.begin], *factors = d_o;
    float* to = dy.data;
    for (int64_t c = 0; c < anchors.size(); c += 4, from += 4 * stride, to += 4 * stride) {
      for (int64_t d = 0; d < cols; d += kLanes) {
        const Vec factor = load(factors + d);
#pragma GCC unroll 4
        for (int i = 0; i < 4; ++i) store(load(from + i * stride + d) * factor, to + i * stride + d);
      }
    }
  }

  // Product 5, but for dstate's last row. Sets dchi and dv of the query's own key from the other rows.
  HWY_NOINLINE void add_to_dstate(int64_t j, float* dchi, float* dv) const {
    multiply_and_use<kWithRowTotals | kTransposedLeft>(
        {m.cols, dy, psi, dstate.stride, dchi, 0, row_totals},
        [to = dstate.data, v = keys.v[j], chi = keys.chi[j]](const Element& e) {
          const Vec updated = load(e.in(to)) + e.value;
          store(updated, e.in(to));
          e.row_total = mul_add(updated, e.of_column(chi), e.row_total);
          e.column_total = mul_add(updated, e.of_row(v), e.column_total);
        });
    sum_lanes(row_totals, m.cols, dv);
  }

  // Product 6: dl replaces psi, and its row sums the offsets. Finishes dstate's last row, and with it dchi.
  HWY_NOINLINE void make_dl(float delta, float* dchi) const {
    const Vec slope = splat(-delta);
    for (int64_t f = 0; f < psi.cols; f += kLanes) store(slope * load(state[m.cols] + f), last_term + f);
    multiply_and_use<kWithRowTotals>({psi.rows, dy, state.top(m.cols), psi.stride, totals, 0, row_totals},
                                     [dl = psi.data, last = last_term](const Element& e) {
                                       const Vec feature = load(e.in(dl)),
                                                 result = feature * (e.value + e.of_column(last));
                                       store(result, e.in(dl));
                                       e.row_total += result;
                                       e.column_total += feature;
                                     });
    sum_lanes(row_totals, psi.rows, offsets);
    float* da = dstate[m.cols];
    for (int64_t f = 0; f < psi.cols; f += kLanes) {
      add_product_to(da + f, slope, load(totals + f));
      add_to(dchi + f, load(da + f));
    }
  }

  // Product 7, which adds dq to `sum`. dU += psi_m * y_factors goes with it. All rows of size D have one stride.
  HWY_NOINLINE void add_to_anchors(const FeatureMap& map, const float* anchors, ProductPlace psi_m, float* dr,
                                   float* du) const {
    multiply_and_use({psi.rows, psi, map.omega, z.stride, totals, 0, nullptr, psi_m.next},
                     [=, query = q, factors = y_factors, pull = offsets, composite = z.data](const Element& e) {
                       const Vec dz = hn::NegMulAdd(e.of_row(pull), load(e.in(composite)), e.value);
                       e.column_total = mul_add(dz, load(e.in(anchors)), e.column_total);
                       add_product_to(e.in(dr), dz, e.of_column(query));
                       add_product_to(e.in(du), load(e.in_packed(psi_m.now)), e.of_column(factors));
                     });
    for (int64_t d = 0; d < z.cols; d += kLanes) add_to(sum + d, load(totals + d));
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

// What a segment's own queries add to the gradients of its keys.
struct KeyGradients {
  KeyGradients(Arena& arena, const LinSimpShape& shape)
      : dchi(take_matrix(arena, shape.segments.size, shape.features)),
        dv(take_matrix(arena, shape.segments.size, shape.dim)) {}

  Matrix dchi, dv;
};

// One block of a query's anchors. It adds dq to work.sum, and the last block leaves the gradients of the query's key.
inline void anchors_backward(LinSimpGradientWork& work, const FeatureMap& map, const QueryGradient& query,
                             Range anchors, float* dr, float* du, const KeyGradients& own) {
  work.compose(anchors, query.normaliser);
  map.project(work.z, work.offsets, work.psi, work.totals);
  exponentiate(work.psi);
  if (query.kept_max == nullptr) work.multiply_by_m(anchors, query.psi_m);
  const Vec rescale = query.kept_max == nullptr ? splat(1) : exp2(splat(*query.kept_max - query.normaliser));
  for (int64_t d = 0; d < work.m.cols; d += kLanes) store(load(work.d_o + d) * rescale, work.y_factors + d);
  work.make_dy(anchors);
  work.add_to_dstate(query.row, own.dchi[query.row], own.dv[query.row]);
  work.make_dl(query.delta, own.dchi[query.row]);
  work.add_to_anchors(map, work.r[anchors.begin], query.psi_m, dr, du);
}

inline void linsimp_backward(const ops::LinSimpBackward& op, Team team, Arena& scratch) {
  const ops::LinSimpForward& forward = op.forward;
  const LinSimpShape shape(forward);
  const Segments& segments = shape.segments;
  const LinSimpShared shared(scratch, shape);
  const WindowSums drs(scratch, segments, shape.window), dus(scratch, segments, shape.window);
  const Copies<KeyGradients, LinSimpShape> key_gradients(scratch, segments.count(), shape);
  const Copies<LinSimpGradientWork, LinSimpShape> works(scratch, team.size(), shape);
  if (scratch.planning()) return;
  const KeptProducts kept(forward);
  shared.prepare(forward, team, [&](int thread) { return works[thread].keys; });

  segments.share_out(team, [&](const Segment& segment, int thread) {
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
      work.replay(window.documents.start_of(i) < segment.positions.begin ? entering : Matrix{}, rows, j, !kept.has(i));
      copy(Row(q, i), work.q);
      copy(Row(d_o, i), work.d_o);
      clear(work.sum, shape.dim);
      const QueryGradient query{j, head.normalisers(forward.saved)[i], dot(Row(d_o, i), Row(o, i)),
                                work.place(kept, head, i, i - 1), kept.has(i) ? &kept.max(head, i) : nullptr};
      for (const Tensor* stream : {&q, &o, &d_o, &dq}) fetch_rows(*stream, std::max<int64_t>(i - 1, 0), 1);
      for (int64_t first = window.of(i).begin; first <= i; first += kAnchorBlock) {
        const Range anchors = anchor_block(first, i);
        anchors_backward(work, map, query, anchors, dr[first], du[first], own);
      }
      copy(work.sum, Row(dq, i));
      if (window.documents.restart_at(i)) fill(work.dstate, 0);
    }
    copy(work.dstate, entering);
  });

  shared.scan(team, true);
  segments.share_out(team, [&](const Segment& segment, int thread) {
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
