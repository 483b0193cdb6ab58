// o_i = sum_c (sum_j p_ijc v_j) * u_c, where p_i is one softmax of (q_i * r_c) . k_j over both windows.
// Each pair of a query i and an anchor c is a row z = q_i * r_c of a flash tile. A query's rows may span tiles.

namespace facet::cpu::HWY_NAMESPACE {

// A query's anchors go into tiles in runs of this many, counted from its first, so that its bits do not depend on what
// else a tile holds.
constexpr int64_t kAnchorRun = 32;

struct AnchorRun {
  int64_t query;
  Range anchors;
  Range rows;  // Of the tile.

  bool ends_query() const { return anchors.end == query + 1; }
};

// The runs of one segment's queries, a tile at a time.
class SegmentRuns {
 public:
  SegmentRuns(const ops::WinSimpForward& op, const Segment& segment)
      : keys_(segment.head.window(op.key_window)),
        anchors_(segment.head.window(op.anchor_window)),
        left_(segment.positions) {}

  // Gives the tile the rows of as many runs as it holds. Returns whether there were any left.
  bool refill(FlashTile& tile) {
    tile.rows = count_ = 0;
    while (left_.size() > 0) {
      const int64_t query = left_.begin, first = anchors_.of(query).begin + taken_;
      const Range anchors{first, std::min(query + 1, first + kAnchorRun)};
      if (tile.rows + anchors.size() > kFlashRows) break;
      const AnchorRun& run = runs_[count_++] = {query, anchors, tile.add_rows(keys_.of(query), anchors.size())};
      taken_ = run.ends_query() ? 0 : taken_ + kAnchorRun;
      left_.begin += run.ends_query() ? 1 : 0;
    }
    return count_ > 0;
  }

  const AnchorRun* begin() const { return runs_; }
  const AnchorRun* end() const { return runs_ + count_; }

 private:
  Window keys_, anchors_;
  Range left_;         // The queries still to come,
  int64_t taken_ = 0;  // and how many anchors of the first have gone.
  AnchorRun runs_[kFlashRows];
  int64_t count_ = 0;
};

// One thread's vectors, which hold what belongs to a run.
struct RunWork {
  RunWork(Arena& arena, int64_t dim)
      : query(take_vector(arena, dim)), sum(take_vector(arena, dim)), factors(take_vector(arena, kAnchorRun)) {}

  float *query, *sum, *factors;

  // to[c] = scale * row * anchors[c], for each row c.
  void multiply_rows(Row row, float scale, const Matrix& anchors, const Matrix& to) const {
    copy(row, query, scale);
    scale_columns(anchors, query, to);
  }

  // Scales rows of out, each relative to its own maximum, to be relative to `common`. The factors stay.
  void move_maximum(float* maxima, float common, const Matrix& out) const {
    const Row from = as_row(maxima, out.rows);
    for (int64_t i = 0; i < out.rows; i += kLanes) store(exp2(from.load_or(i, common) - splat(common)), factors + i);
    scale_rows(out, factors, out);
  }
};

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
  explicit KeptRows(const ops::WinSimpForward& op) : op_(op), first_(normaliser_bytes(op) / int64_t{sizeof(float)}) {}

  explicit operator bool() const { return op_.key_window >= 128 && op_.anchor_window * op_.shape.head_dim <= 4096; }
  int64_t saved_bytes() const { return normaliser_bytes(op_) * (1 + (*this ? per_query() : 0)); }

  Tensor out(const Head& head, const AnchorRun& run) const {
    const int64_t dim = op_.shape.head_dim;
    return {of_query(head, run) + slot(run) * dim, DType::kF32, run.rows.size(), dim, dim};
  }

  // All that is kept for a tile, in rows of about one out.
  Tensor all(const Head& head, const SegmentRuns& runs) const {
    float* first = out(head, *runs.begin()).as<float>();
    const AnchorRun& last = *(runs.end() - 1);
    const int64_t dim = op_.shape.head_dim;
    return {first, DType::kF32, ceil_div(maxima(head, last) + last.rows.size() - first, dim), dim, dim};
  }

  float* maxima(const Head& head, const AnchorRun& run) const {
    return of_query(head, run) + op_.anchor_window * op_.shape.head_dim + slot(run);
  }

 private:
  int64_t per_query() const { return op_.anchor_window * (op_.shape.head_dim + 1); }
  int64_t slot(const AnchorRun& run) const { return op_.anchor_window - 1 - (run.query - run.anchors.begin); }
  float* of_query(const Head& head, const AnchorRun& run) const {
    return op_.saved.as<float>() + first_ + (head.index * op_.shape.sequences.length + run.query) * per_query();
  }

  const ops::WinSimpForward& op_;
  int64_t first_;
};

inline int64_t winsimp_saved_bytes(const ops::WinSimpForward& op) { return KeptRows(op).saved_bytes(); }

inline void winsimp_forward(const ops::WinSimpForward& op, Team team, Arena& scratch) {
  constexpr int64_t kQueries = 48;
  const int64_t dim = op.shape.head_dim;
  const Copies<FlashForward, int64_t> tiles(scratch, team.size(), dim);
  const Copies<RunWork, int64_t> works(scratch, team.size(), dim);
  const PackedKeys keys(scratch, op.shape), anchors(scratch, op.shape);
  if (scratch.planning()) return;
  keys.gather(team, op.in.k, op.in.v);
  anchors.gather(team, op.in.r, op.in.u);
  const KeptRows kept(op);
  run_segments({op.shape, kQueries}, team, [&](const Segment& segment, int thread) {
    const Head& head = segment.head;
    const Tensor q = head.of(op.in.q), o = head.of(op.o);
    const Matrix r = anchors.of(head).k, u = anchors.of(head).v;
    const RunWork w = works[thread];
    FlashForward tile = tiles[thread];
    RunningAverage average(w.sum, dim);
    for (SegmentRuns runs(op, segment); runs.refill(tile);) {
      for (const AnchorRun& run : runs)
        w.multiply_rows(Row(q, run.query), kLog2E, r.at(run.anchors), tile.z.at(run.rows));
      if (kept) tile.upcoming[0] = kept.all(head, runs);
      tile.run(keys.of(head));
      for (const AnchorRun& run : runs) {
        const Matrix out = tile.out.at(run.rows);
        float* maxima = tile.max + run.rows.begin;
        if (kept) {
          copy(out, kept.out(head, run));
          std::copy_n(maxima, out.rows, kept.maxima(head, run));
        }
        const float max = *std::max_element(maxima, maxima + out.rows);
        w.move_maximum(maxima, max, out);
        const float total = std::inner_product(w.factors, w.factors + out.rows, tile.total + run.rows.begin, 0.0F);
        add_column_dots(out, u.at(run.anchors), average.admit(max, total), average.sum());
        if (run.ends_query()) head.normalisers(op.saved)[run.query] = average.finish(Row(o, run.query));
      }
    }
  });
}

// A row has dout = do_i * u_c and delta = do_i . o_i.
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
  const Copies<RunWork, int64_t> works(scratch, team.size(), dim);
  const PackedKeys keys(scratch, forward.shape), packed_anchors(scratch, forward.shape);
  if (scratch.planning()) return;
  keys.gather(team, forward.in.k, forward.in.v);
  packed_anchors.gather(team, forward.in.r, forward.in.u);
  const KeptRows kept(forward);
  run_segments(segments, team, [&](const Segment& segment, int thread) {
    const Head& head = segment.head;
    const Tensor q = head.of(forward.in.q), o = head.of(forward.o), d_o = head.of(op.d_o), dq = head.of(op.grad.q);
    const Matrix r = packed_anchors.of(head).k, u = packed_anchors.of(head).v;
    const float* normalisers = head.normalisers(forward.saved);
    const WindowSums::Rows dk = dks.start(segment), dv = dvs.start(segment), dr = drs.start(segment),
                           du = dus.start(segment);
    const RunWork w = works[thread];
    FlashBackward tile = tiles[thread];
    clear(w.sum, dim);
    for (SegmentRuns runs(forward, segment); runs.refill(tile);) {
      for (const AnchorRun& run : runs) {
        w.multiply_rows(Row(q, run.query), kLog2E, r.at(run.anchors), tile.z.at(run.rows));
        w.multiply_rows(Row(d_o, run.query), 1, u.at(run.anchors), tile.dout.at(run.rows));
        std::fill_n(tile.delta + run.rows.begin, run.rows.size(), dot(Row(d_o, run.query), Row(o, run.query)));
        std::fill_n(tile.normaliser + run.rows.begin, run.rows.size(), normalisers[run.query]);
      }
      if (kept) tile.upcoming[0] = kept.all(head, runs);
      tile.run(keys.of(head), dk, dv, !kept);
      for (const AnchorRun& run : runs) {
        const Matrix dz = tile.z.at(run.rows), out = tile.out.at(run.rows);
        if (kept) {
          copy(kept.out(head, run), out);
          w.move_maximum(kept.maxima(head, run), normalisers[run.query], out);
        }
        add_column_dots(dz, r.at(run.anchors), 1, w.sum);
        copy(Row(q, run.query), w.query);
        add_scaled_columns(dz, w.query, dr.at(run.anchors));
        copy(Row(d_o, run.query), w.query);
        add_scaled_columns(out, w.query, du.at(run.anchors));
        if (run.ends_query()) {
          copy(w.sum, Row(dq, run.query));
          clear(w.sum, dim);
        }
      }
    }
  });
  run_segments(segments, team, [&](const Segment& segment, int) {
    dks.finish(segment, op.grad.k, kLn2);
    dvs.finish(segment, op.grad.v);
    drs.finish(segment, op.grad.r);
    dus.finish(segment, op.grad.u);
  });
}

}  // namespace facet::cpu::HWY_NAMESPACE
