// LinSimp. For query i, with R and U [w, D] the rows of its window and chi_j = phi(k_j) [m]:
//   z = q * R,  psi = exp(z omega^T - |z|^2 / 2 - max)            [w, m], product 1
//   M = sum_{j <= i} chi_j v_j^T,  a = sum_{j <= i} chi_j
//   o = column sums of ((psi M) * U) / sum(psi a)                 [D], product 2
// A "state" is M^T with a as one more row, [D + 1, m]: the sum of [v_j, 1] chi_j^T. Segments of positions run in
// parallel, each from the state that a scan over the segments' own sums gives it. A state starts again
// from zero with each document.

namespace facet::cpu::HWY_NAMESPACE {

constexpr int64_t kAnchorBlock = 64;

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

  // log2 phi(x_c) = logits[c] - offsets[c].
  void project(const Matrix x, const Matrix logits, float* offsets) const {
    for (int64_t c = 0; c < x.rows; ++c) offsets[c] = dot(x[c], x[c], x.cols) * (kLog2E / 2);
    multiply(logits, x, omega_t);
  }
};

// logits[c] = 2^(logits[c] - offsets[c] - shift).
inline HWY_NOINLINE void exponentiate(const Matrix logits, const float* offsets, float shift) {
  for (int64_t c = 0; c < logits.rows; ++c) {
    const Vec offset = splat(offsets[c] + shift);
    for (int64_t f = 0; f < logits.cols; f += kLanes) store(exp2(load(logits[c] + f) - offset), logits[c] + f);
  }
}

// The keys of one segment.
struct SegmentKeys {
  SegmentKeys(Arena& arena, const LinSimpShape& shape)
      : k(take_matrix(arena, shape.segments.size, shape.dim)),
        v(take_matrix(arena, shape.segments.size, shape.dim + 1)),
        chi(take_matrix(arena, shape.segments.size, shape.features)),
        offsets(take_vector(arena, shape.segments.size)) {}

  Matrix k;
  Matrix v;    // With a last column of ones.
  Matrix chi;  // With zeros for padding, so that the padding of psi counts for nothing.
  float* offsets;

  void load(const ops::LinSimpForward& op, const Segment& segment, const FeatureMap& map) {
    k.rows = v.rows = chi.rows = segment.positions.size();
    copy(segment.head.of(op.in.k, segment.positions), k);
    copy(segment.head.of(op.in.v, segment.positions), v);
    map.project(k, chi, offsets);
    exponentiate(chi, offsets, 0);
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
    segments_.run(team, [&](const Segment& segment, int thread) {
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
    team.run(heads * cuts, [&](int64_t task, int) {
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

// One thread's memory for the queries of a segment, in either direction.
struct LinSimpWork {
  LinSimpWork(Arena& arena, const LinSimpShape& shape)
      : keys(arena, shape),
        m(take_matrix(arena, shape.features, shape.dim)),
        z(take_matrix(arena, kAnchorBlock, shape.dim)),
        psi(take_matrix(arena, kAnchorBlock, shape.features)),
        y(take_matrix(arena, kAnchorBlock, shape.dim)),
        q(take_vector(arena, shape.dim)),
        sum(take_vector(arena, shape.dim)),
        offsets(take_vector(arena, kAnchorBlock)),
        r_(take_matrix(arena, shape.segments.size + shape.window, shape.dim)),
        u_(take_matrix(arena, shape.segments.size + shape.window, shape.dim)) {}

  SegmentKeys keys;
  Matrix m, z, psi, y;
  float* q;
  float* sum;
  float* offsets;
  WindowSums::Rows r{}, u{};

  void load_segment(const ops::LinSimpForward& op, const Segment& segment, const FeatureMap& map) {
    keys.load(op, segment, map);
    const Range anchors = reach(segment.positions, op.window);
    r = {r_.top(anchors.size()), anchors.begin};
    u = {u_.top(anchors.size()), anchors.begin};
    copy(segment.head.of(op.in.r, anchors), r.matrix);
    copy(segment.head.of(op.in.u, anchors), u.matrix);
  }

  // Sizes the buffers for a block of anchors, and leaves psi's logits and offsets for the query in q.
  void project(const FeatureMap& map, Range anchors) {
    z.rows = psi.rows = y.rows = anchors.size();
    scale_columns(r.at(anchors), q, z);
    map.project(z, psi, offsets);
  }

 private:
  Matrix r_, u_;
};

// The block of a query's window that starts at `first`.
inline Range anchor_block(int64_t first, int64_t query) { return {first, std::min(query + 1, first + kAnchorBlock)}; }

inline HWY_NOINLINE float highest_logit(const Matrix logits, const float* offsets) {
  Vec highest = splat(kLowest);
  for (int64_t c = 0; c < logits.rows; ++c) {
    Vec row = load(logits[c]);
    for (int64_t f = kLanes; f < logits.cols; f += kLanes) row = hn::Max(row, load(logits[c] + f));
    highest = hn::Max(highest, row - splat(offsets[c]));
  }
  return lane_max(highest);
}

// The sum of psi a, made while turning logits into psi.
inline HWY_NOINLINE float exponentiate_and_weigh(const Matrix logits, const float* offsets, float shift,
                                                 const float* a) {
  Vec total = zeros();
  for (int64_t c = 0; c < logits.rows; ++c) {
    const Vec offset = splat(offsets[c] + shift);
    Vec row = zeros();
    for (int64_t f = 0; f < logits.cols; f += kLanes) {
      const Vec psi = exp2(load(logits[c] + f) - offset);
      store(psi, logits[c] + f);
      row = mul_add(psi, load(a + f), row);
    }
    total += row;
  }
  return lane_sum(total);
}

inline void linsimp_forward(const ops::LinSimpForward& op, Team team, Arena& scratch) {
  const LinSimpShape shape(op);
  const LinSimpShared shared(scratch, shape);
  const Copies<LinSimpWork, LinSimpShape> works(scratch, team.size(), shape);
  if (scratch.planning()) return;
  shared.prepare(op, team, [&](int thread) { return works[thread].keys; });
  shape.segments.run(team, [&](const Segment& segment, int thread) {
    const FeatureMap map = shared.map(segment.head);
    const Tensor q = segment.head.of(op.in.q), o = segment.head.of(op.o);
    LinSimpWork work = works[thread];
    work.load_segment(op, segment, map);
    const Matrix state = shared.state(segment);
    transpose(state.top(shape.dim), work.m);
    float* a = state[shape.dim];
    RunningAverage average(work.sum, shape.dim);
    const Window window = segment.head.window(op.window);
    for (int64_t i = segment.positions.begin; i < segment.positions.end; ++i) {
      if (window.documents.restart_at(i)) {
        fill(work.m, 0);
        clear(a, shape.features);
      }
      const Matrix chi = work.keys.chi.row_range(i - segment.positions.begin, 1);
      multiply_add(work.m, transposed(chi), work.keys.v.row_range(i - segment.positions.begin, 1));
      for (int64_t f = 0; f < shape.features; f += kLanes) add_to(a + f, load(chi[0] + f));
      copy(Row(q, i), work.q);
      for (int64_t first = window.of(i).begin; first <= i; first += kAnchorBlock) {
        const Range anchors = anchor_block(first, i);
        work.project(map, anchors);
        const float max = highest_logit(work.psi, work.offsets);
        const float factor = average.admit(max, exponentiate_and_weigh(work.psi, work.offsets, max, a));
        multiply(work.y, work.psi, work.m);
        add_column_dots(work.y, work.u.at(anchors), factor, average.sum());
      }
      segment.head.normalisers(op.saved)[i] = average.finish(Row(o, i));
    }
  });
}

}  // namespace facet::cpu::HWY_NAMESPACE
