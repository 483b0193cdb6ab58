// LinSimp. For query i, with R and U [w, D] the rows of its window and chi_j = phi(k_j) [m]:
//   z = q * R,  psi = exp(z omega^T - |z|^2 / 2 - max)            [w, m], product 1
//   M = sum_{j <= i} chi_j v_j^T,  a = sum_{j <= i} chi_j
//   o = column sums of ((psi M) * U) / sum(psi a)                 [D], product 2
// A "state" is M^T with a as one more row, [D + 1, m]: the sum of [v_j, 1] chi_j^T. Segments of positions run in
// parallel, each from the state that a scan over the segments' own sums gives it. A state starts again
// from zero with each document.

namespace facet::cpu::HWY_NAMESPACE {

struct LinSimpShape {
  explicit LinSimpShape(const ops::LinSimpForward& op)
      : dim(op.shape.head_dim),
        features(op.features()),
        window(op.window),
        // Each segment has its own rows for the gradients of a whole window, so long windows need long segments.
        segments{op.shape, std::max<int64_t>(64, round_up(op.window / 8, kLine))} {}

  int64_t dim, features, window;
  Segments segments;
};

// The rows of a segment that are in the document of row `last`, up to that one.
inline Range document_rows(const Segment& segment, int64_t last) {
  const int64_t first = segment.positions.begin;
  return {segment.head.documents().last_of({first, first + last + 1}).begin - first, last + 1};
}

inline Range last_document_rows(const Segment& segment) { return document_rows(segment, segment.positions.size() - 1); }

// phi for one head.
struct FeatureMap {
  FeatureMap(Arena& arena, const LinSimpShape& shape)
      : omega(take_matrix(arena, shape.features, shape.dim)), omega_t(take_matrix(arena, shape.dim, shape.features)) {}

  Matrix omega;
  Matrix omega_t;  // Times log2(e). Its padding repeats the first feature, which leaves a maximum alone.

  void set(const Tensor& bank) const {
    copy(bank, omega);
    for (int64_t d = 0; d < omega_t.rows; ++d) {
      for (int64_t f = 0; f < round_up(bank.rows, kLanes); ++f)
        omega_t[d][f] = omega[f < bank.rows ? f : 0][d] * kLog2E;
    }
  }

  // logits[c] = x[c] omega_t - offsets[c], with the highest of each column in `highest`.
  HWY_NOINLINE void project(const Matrix& x, const float* offsets, const Matrix& logits, float* highest) const {
    multiply_and_use({x.rows, x, omega_t, logits.stride, highest, kLowest},
                     [offsets, to = logits.data](const Element& e) {
                       const Vec logit = e.value - e.of_row(offsets);
                       store(logit, e.in(to));
                       e.column_total = hn::Max(e.column_total, logit);
                     });
  }
};

// logits = 2^(logits - shift). With kWeigh it returns the sum of those times a, and otherwise takes no shift.
template <bool kWeigh = false>
HWY_NOINLINE float exponentiate(const Matrix& logits, float shift = 0, const float* a = nullptr) {
  const int64_t rows = logits.rows, cols = logits.cols, stride = logits.stride;
  const auto shifted = [=](const float* from) { return kWeigh ? load(from) - splat(shift) : load(from); };
  Vec total = zeros();
  int64_t c = 0;
  for (float* row = logits.data; c + kAbreast <= rows; c += kAbreast, row += kAbreast * stride) {
    Vec part = zeros();
    for (int64_t f = 0; f < cols; f += kLanes) {
      Vecs psi;
      abreast([&](int r) { psi[r] = shifted(row + r * stride + f); });
      exp2_each(psi);
      abreast([&](int r) { store(psi[r], row + r * stride + f); });
      if constexpr (kWeigh) part = mul_add((psi[0] + psi[1]) + (psi[2] + psi[3]), load(a + f), part);
    }
    total += part;
  }
  for (; c < rows; ++c) {
    for (int64_t f = 0; f < cols; f += kLanes) {
      const Vec psi = exp2(shifted(logits[c] + f));
      store(psi, logits[c] + f);
      if constexpr (kWeigh) total = mul_add(psi, load(a + f), total);
    }
  }
  return lane_sum(total);
}

// to = from + x y^T, where both have one stride and may be the same. It may take up to three spare rows.
inline HWY_NOINLINE void add_outer(const Matrix& from, const float* x, const float* y, const Matrix& to) {
  const int64_t rows = to.rows, cols = to.cols, stride = to.stride;
  const float* in = from.data;
  float* out = to.data;
  for (int64_t row = 0; row < rows; row += 4, in += 4 * stride, out += 4 * stride) {
    const Vec w[4] = {splat(x[row]), splat(x[row + 1]), splat(x[row + 2]), splat(x[row + 3])};
    for (int64_t col = 0; col < cols; col += kLanes) {
      const Vec f = load(y + col);
#pragma GCC unroll 4
      for (int r = 0; r < 4; ++r) store(mul_add(w[r], f, load(in + r * stride + col)), out + r * stride + col);
    }
  }
}

// The keys of one segment.
struct SegmentKeys {
  SegmentKeys(Arena& arena, const LinSimpShape& shape)
      : k(take_matrix(arena, shape.segments.size, shape.dim)),
        v(take_matrix(arena, shape.segments.size, shape.dim + 1)),
        chi(take_matrix(arena, shape.segments.size, shape.features)),
        offsets(take_vector(arena, shape.segments.size)),
        highest(take_vector(arena, shape.features)) {}

  Matrix k;
  Matrix v;    // With a last column of ones.
  Matrix chi;  // With zeros for padding, so that the padding of psi counts for nothing.
  float *offsets, *highest;

  void load(const ops::LinSimpForward& op, const Segment& segment, const FeatureMap& map) {
    load(segment.head.of(op.in.k, segment.positions), segment.head.of(op.in.v, segment.positions), map);
  }

  void load(const Tensor& keys, const Tensor& values, const FeatureMap& map) {
    k.rows = v.rows = chi.rows = keys.rows;
    copy(keys, k);
    copy(values, v);
    for (int64_t j = 0; j < k.rows; ++j) offsets[j] = dot(k[j], k[j], k.cols) * (kLog2E / 2);
    map.project(k, offsets, chi, highest);
    exponentiate(chi);
    for (int64_t j = 0; j < k.rows; ++j) {
      v[j][k.cols] = 1;
      std::fill(chi[j] + chi.cols, chi[j] + round_up(chi.cols, kLanes), 0.0F);
    }
  }
};

// What the segments of a call share.
class LinSimpShared {
 public:
  LinSimpShared(Arena& scratch, const LinSimpShape& shape)
      : segments_(shape.segments),
        maps_(scratch, segments_.shape.heads, shape),
        states_(scratch, segments_.count(), shape) {}

  FeatureMap map(const Head& head) const { return maps_[head.index % head.shape.heads]; }
  Matrix state(const Segment& segment) const { return states_[segments_.slot(segment)].matrix; }

  // Gives each segment the state before its first position. keys_of(thread) is memory to work in.
  template <class KeysOf>
  void prepare(const ops::LinSimpForward& op, Team team, const KeysOf& keys_of) const {
    team.run(op.shape.heads,
             [&](int64_t h, int) { maps_[h].set(op.omega.row_range(h * op.features(), op.features())); });
    segments_.share_out(team, [&](const Segment& segment, int thread) {
      SegmentKeys keys = keys_of(thread);
      keys.load(op, segment, map(segment.head));
      const Range last = last_document_rows(segment);
      multiply(state(segment), transposed(keys.v.at(last)), keys.chi.at(last));
    });
    scan(team, false);
  }

  // Replaces each segment's state with the sum of those before it or, backwards, after it, as far as the nearest one
  // in which a document starts.
  void scan(Team team, bool backwards) const {
    const int64_t count = segments_.per_head(), rows = segments_.shape.head_dim + 1;
    const int64_t heads = head_count(segments_.shape), cuts = std::min(rows, ceil_div(team.size(), heads));
    team.share_out(heads * cuts, [&](int64_t task, int) {
      const Range mine = share(rows, cuts, task % cuts);
      const Documents documents = Head{segments_.shape, task / cuts}.documents();
      const auto index = [&](int64_t n) { return backwards ? count - 1 - n : n; };
      const auto nth = [&](int64_t n) { return states_[task / cuts * count + index(n)].matrix.at(mine); };
      // The first state serves as the running sum.
      const Matrix sum = nth(0);
      for (int64_t n = 1; n < count; ++n) {
        const Matrix own = nth(n);
        const Range positions = segments_.positions(index(n));
        const bool restarts = documents.start_of(positions.end - 1) >= positions.begin;
        for (int64_t row = 0; row < sum.rows; ++row) {
          for (int64_t f = 0; f < sum.cols; f += kLanes) {
            const Vec before = load(sum[row] + f), added = load(own[row] + f);
            store(restarts ? added : before + added, sum[row] + f);
            store(before, own[row] + f);
          }
        }
      }
      fill(sum, 0);
    });
  }

 private:
  struct State {
    State(Arena& arena, const LinSimpShape& shape) : matrix(take_matrix(arena, shape.dim + 1, shape.features)) {}
    Matrix matrix;
  };

  Segments segments_;
  Copies<FeatureMap, LinSimpShape> maps_;
  Copies<State, LinSimpShape> states_;
};

// What the forward op keeps after the normalisers: for each of linsimp_kept_queries(), psi M and the max within psi.
class KeptProducts {
 public:
  explicit KeptProducts(const ops::LinSimpForward& op)
      : saved_(op.saved.as<float>()),
        queries_(linsimp_kept_queries(op)),
        size_(op.window * round_up(op.shape.head_dim, kLine)),
        count_(head_count(op.shape) * queries_),
        first_max_(normaliser_bytes(op) / int64_t{sizeof(float)}),
        first_product_(round_up(first_max_ + count_, kLine)) {}

  int64_t saved_bytes() const { return (first_product_ + count_ * size_) * int64_t{sizeof(float)}; }

  bool has(int64_t query) const { return query >= 0 && query < queries_; }
  float& max(const Head& head, int64_t query) const { return saved_[first_max_ + head.index * queries_ + query]; }
  // Packed, as for Element::in_packed().
  float* product(const Head& head, int64_t query) const {
    return saved_ + first_product_ + (head.index * queries_ + query) * size_;
  }

 private:
  float* saved_;
  int64_t queries_, size_, count_, first_max_, first_product_;
};

// Where a query's psi M goes or comes from, and where the next query's will if it is kept, so that it can be fetched
// meanwhile.
struct ProductPlace {
  float* now;
  const float* next;
};

inline int64_t linsimp_saved_bytes(const ops::LinSimpForward& op) { return KeptProducts(op).saved_bytes(); }

// One thread's memory for the queries of a segment, in either direction or in decoding.
struct LinSimpWork {
  LinSimpWork(Arena& arena, const LinSimpShape& shape)
      : keys(arena, shape),
        m(take_matrix(arena, shape.features, shape.dim)),
        z(take_matrix(arena, kAnchorBlock, shape.dim)),
        psi(take_matrix(arena, kAnchorBlock, shape.features)),
        y(take_vector(arena, kAnchorBlock * round_up(shape.dim, kLine))),
        a(take_vector(arena, shape.features)),
        q(take_vector(arena, shape.dim)),
        sum(take_vector(arena, shape.dim)),
        offsets(take_vector(arena, kAnchorBlock)),
        totals(take_vector(arena, std::max(shape.features, shape.dim))),
        row_totals(take_vector(arena, round_up(std::max(kAnchorBlock, shape.dim), 4) * kLanes)),
        r_(take_matrix(arena, shape.segments.size + shape.window + 3, shape.dim)),
        u_(take_matrix(arena, r_.rows, shape.dim)) {}

  SegmentKeys keys;
  Matrix m, z, psi;
  float *y, *a, *q, *sum, *offsets, *totals, *row_totals;
  WindowSums::Rows r{}, u{};

  void load_segment(const ops::LinSimpForward& op, const Segment& segment, const FeatureMap& map) {
    keys.load(op, segment, map);
    const Range anchors = reach(segment.positions, op.window);
    load_anchors(segment.head.of(op.in.r, anchors), segment.head.of(op.in.u, anchors), anchors.begin);
  }

  void load_anchors(const Tensor& r_rows, const Tensor& u_rows, int64_t first) {
    r = {r_.top(r_rows.rows), first};
    u = {u_.top(u_rows.rows), first};
    copy(r_rows, r.matrix);
    copy(u_rows, u.matrix);
  }

  // Adds row j of the keys to M and a.
  HWY_NOINLINE void write(int64_t j) const {
    const float* chi = keys.chi[j];
    add_outer(m, chi, keys.v[j], m);
    for (int64_t f = 0; f < m.rows; f += kLanes) add_to(a + f, load(chi + f));
  }

  ProductPlace place(const KeptProducts& kept, const Head& head, int64_t query, int64_t next) const {
    return {kept.has(query) ? kept.product(head, query) : y, kept.has(next) ? kept.product(head, next) : nullptr};
  }

  // Sizes the buffers for a block of anchors, and sets z for the query in q, and offsets = shift + log2(e) |z|^2 / 2.
  HWY_NOINLINE void compose(Range anchors, float shift) {
    const int64_t rows = z.rows = psi.rows = anchors.size(), cols = z.cols, stride = z.stride;
    const float *from = r[anchors.begin], *query = q;
    float *to = z.data, *squares = row_totals;
    for (int64_t c = 0; c < rows; c += 4, from += 4 * stride, to += 4 * stride) {
      Vec sums[4] = {zeros(), zeros(), zeros(), zeros()};
      for (int64_t d = 0; d < cols; d += kLanes) {
        const Vec factor = load(query + d);
#pragma GCC unroll 4
        for (int i = 0; i < 4; ++i) {
          const Vec x = load(from + i * stride + d) * factor;
          store(x, to + i * stride + d);
          sums[i] = mul_add(x, x, sums[i]);
        }
      }
#pragma GCC unroll 4
      for (int i = 0; i < 4; ++i)
        store(mul_add(sums[i], splat(kLog2E / 2), splat(shift / kLanes)), squares + (c + i) * kLanes);
    }
    sum_lanes(squares, rows, offsets);
  }

  // Product 2. Leaves the column sums of (psi M) * U in totals.
  HWY_NOINLINE void multiply_by_m(Range anchors, ProductPlace place) const {
    multiply_and_use(
        {.rows = psi.rows, .a = psi, .b = m, .stride = u_.stride, .column_totals = totals, .upcoming = place.next},
        [to = place.now, values = u[anchors.begin]](const Element& e) {
          store(e.value, e.in_packed(to));
          e.column_total = mul_add(e.value, load(e.in(values)), e.column_total);
        });
  }

  // Adds a block of anchors to the average of the query in q, and returns the max within psi.
  HWY_NOINLINE float read(const FeatureMap& map, Range anchors, RunningAverage& average, ProductPlace place) {
    compose(anchors, 0);
    map.project(z, offsets, psi, totals);
    Vec highest = load(totals);
    for (int64_t f = kLanes; f < psi.cols; f += kLanes) highest = hn::Max(highest, load(totals + f));
    const float max = lane_max(highest), total = exponentiate<true>(psi, max, a);
    multiply_by_m(anchors, place);
    const Vec factor = splat(average.admit(max, total));
    for (int64_t d = 0; d < m.cols; d += kLanes) add_product_to(average.sum() + d, load(totals + d), factor);
    return max;
  }

 private:
  Matrix r_, u_;  // With three spare rows, as anchors are taken four at a time.
};

// The block of a query's window that starts at `first`.
inline Range anchor_block(int64_t first, int64_t query) { return {first, std::min(query + 1, first + kAnchorBlock)}; }

inline void linsimp_forward(const ops::LinSimpForward& op, Team team, Arena& scratch) {
  const LinSimpShape shape(op);
  const LinSimpShared shared(scratch, shape);
  const Copies<LinSimpWork, LinSimpShape> works(scratch, team.size(), shape);
  if (scratch.planning()) return;
  const KeptProducts kept(op);
  shared.prepare(op, team, [&](int thread) { return works[thread].keys; });
  shape.segments.share_out(team, [&](const Segment& segment, int thread) {
    const Head& head = segment.head;
    const FeatureMap map = shared.map(head);
    const Tensor q = head.of(op.in.q), o = head.of(op.o);
    LinSimpWork work = works[thread];
    work.load_segment(op, segment, map);
    const Matrix state = shared.state(segment);
    transpose(state.top(shape.dim), work.m);
    work.a = state[shape.dim];
    RunningAverage average(work.sum, shape.dim);
    const Window window = head.window(op.window);
    for (int64_t i = segment.positions.begin; i < segment.positions.end; ++i) {
      if (window.documents.restart_at(i)) {
        fill(work.m, 0);
        clear(work.a, shape.features);
      }
      work.write(i - segment.positions.begin);
      copy(Row(q, i), work.q);
      fetch_rows(q, i + 1, 1);
      fetch_rows(o, i, 1);
      for (int64_t first = window.of(i).begin; first <= i; first += kAnchorBlock) {
        const float max = work.read(map, anchor_block(first, i), average, work.place(kept, head, i, i + 1));
        if (kept.has(i)) kept.max(head, i) = max;
      }
      head.normalisers(op.saved)[i] = average.finish(Row(o, i));
    }
  });
}

}  // namespace facet::cpu::HWY_NAMESPACE
