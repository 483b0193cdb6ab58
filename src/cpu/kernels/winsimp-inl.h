// o_i = sum_c (sum_j p_ijc v_j) * u_c, where p_i is one softmax of (q_i * r_c) . k_j over both windows.
// Each pair of a query i and an anchor c is a row z = q_i * r_c of a flash tile. A query's rows may span tiles.

namespace facet::cpu::HWY_NAMESPACE {

struct AnchorPair {
  int64_t query, anchor;

  static AnchorPair first_of(int64_t query, const Window& anchors) { return {query, anchors.of(query).begin}; }
  bool ends_query() const { return anchor == query; }
};

// The pairs of one segment's queries, in order.
struct SegmentPairs {
  SegmentPairs(const ops::WinSimpForward& op, const Segment& segment)
      : queries(segment.positions),
        keys(segment.head.window(op.key_window)),
        anchors(segment.head.window(op.anchor_window)) {}

  Range queries;
  Window keys, anchors;

  AnchorPair first() const { return AnchorPair::first_of(queries.begin, anchors); }
  bool has(AnchorPair pair) const { return pair.query < queries.end; }
  AnchorPair after(AnchorPair pair) const {
    if (!pair.ends_query()) return {pair.query, pair.anchor + 1};
    return pair.query + 1 < queries.end ? AnchorPair::first_of(pair.query + 1, anchors) : AnchorPair{queries.end, 0};
  }
};

// Fills a tile with the pairs from `pair` on, as far as it holds them.
inline void load_pairs(const ops::SimplicialStreams& in, const SegmentPairs& pairs, AnchorPair pair, FlashTile& tile) {
  for (tile.rows = 0; tile.rows < kFlashRows && pairs.has(pair); pair = pairs.after(pair)) {
    float* z = tile.z[tile.add_row(pairs.keys.of(pair.query))];
    const Row q(in.q, pair.query), r(in.r, pair.anchor);
    for (int64_t i = 0; i < q.size(); i += kLanes) store(q.load(i) * r.load(i) * splat(kLog2E), z + i);
  }
}

// A weighted average of vectors [D] whose terms arrive in groups, each with weights relative to its own maximum.
class RunningAverage {
 public:
  RunningAverage(float* sum, int64_t dim) : sum_(sum), dim_(dim) { clear(sum, dim); }

  // Counts in a group whose weights sum to total * 2^max. Returns the factor with which to add its terms to sum().
  float admit(float max, float total) {
    float factor = 1;
    if (max > max_) {
      const float shrink = hn::GetLane(exp2(splat(max_ - max)));
      for (int64_t i = 0; i < dim_; i += kLanes) store(load(sum_ + i) * splat(shrink), sum_ + i);
      total_ *= shrink;
      max_ = max;
    } else {
      factor = hn::GetLane(exp2(splat(max - max_)));
    }
    total_ += factor * total;
    return factor;
  }

  float* sum() const { return sum_; }

  // Writes the average, starts afresh, and returns the base-2 logarithm of the sum of the weights.
  float finish(Row average) {
    copy(sum_, average, 1 / total_);
    const float normaliser = max_ + std::log2(total_);
    *this = RunningAverage(sum_, dim_);
    return normaliser;
  }

 private:
  float* sum_;
  int64_t dim_;
  float max_ = kLowest;
  float total_ = 0;
};

// Each row's out and max, which the forward op keeps after the normalisers where that spares the backward op a product
// over many keys for a bounded amount of memory.
class KeptRows {
 public:
  explicit KeptRows(const ops::WinSimpForward& op)
      : op_(op), width_(op.shape.head_dim + 1), first_(normaliser_bytes(op) / int64_t{sizeof(float)}) {}

  explicit operator bool() const { return op_.key_window >= 128 && op_.anchor_window * op_.shape.head_dim <= 4096; }
  int64_t saved_bytes() const { return normaliser_bytes(op_) * (1 + (*this ? op_.anchor_window * width_ : 0)); }

  void keep(const Head& head, AnchorPair pair, const float* out, float max) const {
    float* row = at(head, pair);
    copy(out, part_of(row, 0, width_ - 1));
    row[width_ - 1] = max;
  }

  // Gives out relative to the query's normaliser.
  void recall(const Head& head, AnchorPair pair, float normaliser, float* out) const {
    float* row = at(head, pair);
    copy(part_of(row, 0, width_ - 1), out, hn::GetLane(exp2(splat(row[width_ - 1] - normaliser))));
  }

 private:
  float* at(const Head& head, AnchorPair pair) const {
    const int64_t query = head.index * op_.shape.sequences.length + pair.query;
    return op_.saved.as<float>() + first_ + ((query + 1) * op_.anchor_window - 1 - (pair.query - pair.anchor)) * width_;
  }

  const ops::WinSimpForward& op_;
  int64_t width_, first_;
};

inline int64_t winsimp_saved_bytes(const ops::WinSimpForward& op) { return KeptRows(op).saved_bytes(); }

inline void winsimp_forward(const ops::WinSimpForward& op, Team team, Arena& scratch) {
  constexpr int64_t kQueries = 64;
  const int64_t dim = op.shape.head_dim;
  const Copies<FlashForward, int64_t> tiles(scratch, team.size(), dim);
  const Matrix sums = take_matrix(scratch, team.size(), dim);
  const PackedKeys keys(scratch, op.shape);
  if (scratch.planning()) return;
  keys.gather(team, op.in.k, op.in.v);
  const KeptRows kept(op);
  Segments{op.shape, kQueries}.run(team, [&](const Segment& segment, int thread) {
    const ops::SimplicialStreams in = segment.head.of(op.in);
    const Tensor o = segment.head.of(op.o);
    FlashForward tile = tiles[thread];
    RunningAverage average(sums[thread], dim);
    const SegmentPairs pairs(op, segment);
    for (AnchorPair pair = pairs.first(); pairs.has(pair);) {
      load_pairs(in, pairs, pair, tile);
      tile.run(keys.of(segment.head));
      for (int64_t row = 0; row < tile.rows; ++row, pair = pairs.after(pair)) {
        if (kept) kept.keep(segment.head, pair, tile.out[row], tile.max[row]);
        const Vec factor = splat(average.admit(tile.max[row], tile.total[row]));
        const Row u(in.u, pair.anchor);
        for (int64_t i = 0; i < dim; i += kLanes)
          add_product_to(average.sum() + i, load(tile.out[row] + i) * factor, u.load(i));
        if (pair.ends_query()) segment.head.normalisers(op.saved)[pair.query] = average.finish(Row(o, pair.query));
      }
    }
  });
}

// What a pair's row needs from its query: dout = do_i * u_c, delta = do_i . o_i, and the normaliser.
inline void load_pair_gradients(const ops::WinSimpBackward& op, const Head& head, const SegmentPairs& pairs,
                                AnchorPair pair, FlashBackward& tile) {
  const Tensor us = head.of(op.forward.in.u), os = head.of(op.forward.o), d_os = head.of(op.d_o);
  const float* normalisers = head.normalisers(op.forward.saved);
  for (int64_t row = 0, query = -1; row < tile.rows; ++row, pair = pairs.after(pair)) {
    const Row d_o(d_os, pair.query), u(us, pair.anchor);
    for (int64_t i = 0; i < u.size(); i += kLanes) store(d_o.load(i) * u.load(i), tile.dout[row] + i);
    tile.delta[row] = query == pair.query ? tile.delta[row - 1] : dot(d_o, Row(os, pair.query));
    tile.normaliser[row] = normalisers[pair.query];
    query = pair.query;
  }
}

// From each row's dz and out:  dq_i += dz * r_c,  dr_c += dz * q_i,  du_c += do_i * out.
inline void winsimp_backward(const ops::WinSimpBackward& op, Team team, Arena& scratch) {
  const ops::WinSimpForward& forward = op.forward;
  const int64_t dim = forward.shape.head_dim, anchors = forward.anchor_window;
  // Short segments balance the threads, but each has its own rows for a whole window.
  const int64_t brief = round_up(std::max({int64_t{256}, forward.key_window, anchors}), kLine);
  const Segments segments{forward.shape, std::min(brief, Segments::for_team(forward.shape, team, kLine).size)};
  const WindowSums dks(scratch, segments, forward.key_window), dvs(scratch, segments, forward.key_window);
  const WindowSums drs(scratch, segments, anchors), dus(scratch, segments, anchors);
  const Copies<FlashBackward, int64_t> tiles(scratch, team.size(), dim);
  const Matrix dqs = take_matrix(scratch, team.size(), dim);
  const PackedKeys keys(scratch, forward.shape);
  if (scratch.planning()) return;
  keys.gather(team, forward.in.k, forward.in.v);
  const KeptRows kept(forward);
  segments.run(team, [&](const Segment& segment, int thread) {
    const ops::SimplicialStreams in = segment.head.of(forward.in);
    const Tensor d_os = segment.head.of(op.d_o);
    const WindowSums::Rows dk = dks.start(segment), dv = dvs.start(segment), dr = drs.start(segment),
                           du = dus.start(segment);
    FlashBackward tile = tiles[thread];
    float* dq = dqs[thread];
    clear(dq, dim);
    const SegmentPairs pairs(forward, segment);
    for (AnchorPair pair = pairs.first(); pairs.has(pair);) {
      load_pairs(in, pairs, pair, tile);
      load_pair_gradients(op, segment.head, pairs, pair, tile);
      tile.run(keys.of(segment.head), dk, dv, !kept);
      for (int64_t row = 0; row < tile.rows; ++row, pair = pairs.after(pair)) {
        if (kept) kept.recall(segment.head, pair, tile.normaliser[row], tile.out[row]);
        const Row q(in.q, pair.query), r(in.r, pair.anchor), d_o(d_os, pair.query);
        for (int64_t i = 0; i < dim; i += kLanes) {
          const Vec dz = load(tile.z[row] + i);
          add_product_to(dq + i, dz, r.load(i));
          add_product_to(dr[pair.anchor] + i, dz, q.load(i));
          add_product_to(du[pair.anchor] + i, d_o.load(i), load(tile.out[row] + i));
        }
        if (pair.ends_query()) {
          copy(dq, Row(segment.head.of(op.grad.q), pair.query));
          clear(dq, dim);
        }
      }
    }
  });
  segments.run(team, [&](const Segment& segment, int) {
    dks.finish(segment, op.grad.k, kLn2);
    dvs.finish(segment, op.grad.v);
    drs.finish(segment, op.grad.r);
    dus.finish(segment, op.grad.u);
  });
}

}  // namespace facet::cpu::HWY_NAMESPACE
