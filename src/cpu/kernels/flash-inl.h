// Flash attention for a tile of rows z [R, D], each of which sees its own range of one head's keys and values [T, D]:
//   p_j = 2^(z . k_j - max),  total = sum p_j,  out = sum p_j v_j.
// Attention and WinSimp differ only in what a row is.
//
// Scores are held as [keys, rows]. With rows in the lanes, a softmax never sums across a vector, and keys and values
// are only ever broadcast, so they need no transposing.

namespace facet::cpu::HWY_NAMESPACE {

constexpr int64_t kFlashRows = 128;  // Share one reading of the keys.
constexpr int64_t kFlashPanel = 64;  // The rows, and
constexpr int64_t kFlashKeys = 64;   // the keys, of one block of scores.
constexpr int64_t kFlashMostKeys = 80;

// One head's keys and values, [T, D].
struct HeadKeys {
  Matrix k, v;
  // Blocks of keys end at multiples of kFlashKeys, so that a row's bits do not depend on the other rows of its tile,
  // which may be those of other documents.
  bool on_grid;

  // The end of the block that starts at `first`. Off the grid, the last block takes in what would be a sliver after it.
  int64_t block_end(int64_t first, int64_t end) const {
    if (on_grid) return std::min(end, round_up(first + 1, kFlashKeys));
    return end - first <= kFlashMostKeys ? end : first + kFlashKeys;
  }
};

// Every shared head's, gathered from their streams, so that they come from memory in order and ahead of need.
class PackedKeys {
 public:
  PackedKeys(Arena& scratch, const ops::MixerShape& shape)
      : shape_(shared_heads(shape)),
        k_(take_matrix(scratch, head_count(shape_) * shape.sequences.length, shape.head_dim)),
        v_(take_matrix(scratch, k_.rows, shape.head_dim)) {}

  void gather(Team team, const Tensor& k, const Tensor& v) const {
    Segments{shape_, kFlashRows}.run(team, [&](const Segment& segment, int) {
      const HeadKeys to = of(segment.head);
      const Range positions = segment.positions;
      copy(segment.head.of(k, positions), to.k.row_range(positions.begin, positions.size()));
      copy(segment.head.of(v, positions), to.v.row_range(positions.begin, positions.size()));
    });
  }

  HeadKeys of(const Head& head) const {
    const int64_t length = shape_.sequences.length, first = head.shared().index * length;
    return {k_.row_range(first, length), v_.row_range(first, length), shape_.sequences.documents != nullptr};
  }

 private:
  ops::MixerShape shape_;
  Matrix k_, v_;
};

class FlashTile {
 public:
  FlashTile(Arena& arena, int64_t dim)
      : z(take_matrix(arena, kFlashRows, dim)),
        out(take_matrix(arena, kFlashRows, dim)),
        first_key_(arena.take_array<int32_t>(kFlashRows)),
        last_key_(arena.take_array<int32_t>(kFlashRows)),
        z_t_(take_matrix(arena, dim, kFlashRows)),
        out_t_(take_matrix(arena, dim, kFlashRows)),
        scores_(take_matrix(arena, kFlashMostKeys, kFlashPanel)) {}

  Matrix z, out;
  int64_t rows = 0;

  // Adds a row, whose z the caller fills. Neither end of its range may be below the row before's.
  int64_t add_row(Range keys) {
    first_key_[rows] = static_cast<int32_t>(keys.begin);
    last_key_[rows] = static_cast<int32_t>(keys.end - 1);
    return rows++;
  }

 protected:
  // Calls body(keys, panel, scores) on each block that some row sees, with its keys and values in k_ and v_.
  // A key that a row does not see scores -infinity.
  template <class Body>
  void for_each_block(const HeadKeys& head, const Body& body) {
    std::fill(first_key_ + rows, first_key_ + round_up(rows, kLanes), first_key_[rows - 1]);
    std::fill(last_key_ + rows, last_key_ + round_up(rows, kLanes), last_key_[rows - 1]);
    transpose(z.top(rows), z_t_);
    const int64_t end = last_key_[rows - 1] + 1;
    for (Range keys{0, first_key_[0]}; keys.end < end;) {
      const int64_t first = keys.end;
      keys = {first, head.block_end(first, end)};
      k_ = head.k.row_range(first, keys.size());
      v_ = head.v.row_range(first, keys.size());
      const int64_t begin_row = (std::lower_bound(last_key_, last_key_ + rows, first) - last_key_) / kLanes * kLanes;
      const int64_t end_row = std::lower_bound(first_key_, first_key_ + rows, keys.end) - first_key_;
      for (int64_t row = begin_row; row < end_row; row += kFlashPanel) {
        const Range panel{row, std::min(end_row, row + kFlashPanel)};
        const Matrix scores = scores_.top(keys.size()).col_range(0, panel.size());
        multiply(scores, k_, columns(z_t_, panel));
        mask(keys, panel, scores);
        body(keys, panel, scores);
      }
    }
  }

  static Matrix columns(const Matrix& x, Range panel) { return x.col_range(panel.begin, panel.size()); }

  int32_t* first_key_;
  int32_t* last_key_;
  Matrix z_t_, out_t_, scores_, k_, v_;

 private:
  void mask(Range keys, Range panel, const Matrix scores) const {
    for (int64_t i = 0; i < panel.size(); i += kLanes) {
      const int32_t* first = first_key_ + panel.begin + i;
      const int32_t* last = last_key_ + panel.begin + i;
      if (first[kLanes - 1] <= keys.begin && last[0] >= keys.end - 1) continue;
      for (int64_t j = 0; j < scores.rows; ++j) {
        const auto key = hn::Set(kInts, static_cast<int32_t>(keys.begin + j));
        const auto unseen = hn::Or(hn::Lt(key, hn::LoadU(kInts, first)), hn::Gt(key, hn::LoadU(kInts, last)));
        store(hn::IfThenElse(hn::RebindMask(kFloats, unseen), splat(-kInfinity), load(scores[j] + i)), scores[j] + i);
      }
    }
  }
};

class FlashForward : public FlashTile {
 public:
  FlashForward(Arena& arena, int64_t dim)
      : FlashTile(arena, dim), max(take_vector(arena, kFlashRows)), total(take_vector(arena, kFlashRows)) {}

  float* max;
  float* total;

  // Fills out, max and total.
  void run(const HeadKeys& head) {
    fill({max, 1, rows, 0}, kLowest);
    clear(total, rows);
    fill(out_t_.col_range(0, rows), 0);
    for_each_block(head, [&](Range, Range panel, const Matrix& scores) {
      for (int64_t i = 0; i < panel.size(); i += kLanes) exponentiate(scores.col_range(i, kLanes), panel.begin + i);
      multiply_add(columns(out_t_, panel), transposed(v_), scores);
    });
    transpose(out_t_.col_range(0, rows), out);
  }

 private:
  // Turns one vector of rows' scores into p, and moves their sums so far to the new maximum.
  void exponentiate(const Matrix scores, int64_t row) const {
    const Vec before = load(max + row);
    Vec highest = before, other = before;
    for (int64_t j = 0; j <= (scores.rows - 1) / 2; ++j) {
      highest = hn::Max(highest, load(scores[j]));
      other = hn::Max(other, load(scores[scores.rows - 1 - j]));
    }
    highest = hn::Max(highest, other);
    Vec block = zeros();
    for (int64_t j = 0; j < scores.rows; ++j) {
      const Vec p = exp2(load(scores[j]) - highest);
      store(p, scores[j]);
      block += p;
    }
    const Vec shrink = exp2(before - highest);
    store(highest, max + row);
    store(mul_add(load(total + row), shrink, block), total + row);
    if (hn::AllTrue(kFloats, hn::Eq(before, highest))) return;
    const Matrix sums = out_t_.col_range(row, kLanes);
    for (int64_t d = 0; d < sums.rows; ++d) store(load(sums[d]) * shrink, sums[d]);
  }
};

// With p_j = 2^(z . k_j - normaliser) and ds_j = p_j (dout . v_j - delta):
//   dv_j += p_j dout,  dk_j += ds_j z,  dz = sum ds_j k_j.
// ds is the gradient of the natural-log score, so dk carries the factor log2(e) that z does, and dz does not.
class FlashBackward : public FlashTile {
 public:
  FlashBackward(Arena& arena, int64_t dim)
      : FlashTile(arena, dim),
        dout(take_matrix(arena, kFlashRows, dim)),
        normaliser(take_vector(arena, kFlashRows)),
        delta(take_vector(arena, kFlashRows)),
        dout_t_(take_matrix(arena, dim, kFlashRows)),
        dz_t_(take_matrix(arena, dim, kFlashRows)),
        dscores_(take_matrix(arena, kFlashMostKeys, kFlashPanel)) {}

  Matrix dout;
  float* normaliser;
  float* delta;

  // Replaces z with dz and, if asked, fills out.
  void run(const HeadKeys& head, const WindowSums::Rows& dk, const WindowSums::Rows& dv, bool with_out) {
    transpose(dout.top(rows), dout_t_);
    fill(dz_t_.col_range(0, rows), 0);
    if (with_out) fill(out_t_.col_range(0, rows), 0);
    for_each_block(head, [&](Range keys, Range panel, const Matrix p) {
      for (int64_t i = 0; i < p.cols; i += kLanes) {
        const Vec shift = load(normaliser + panel.begin + i);
        for (int64_t j = 0; j < p.rows; ++j) store(exp2(load(p[j] + i) - shift), p[j] + i);
      }
      if (with_out) multiply_add(columns(out_t_, panel), transposed(v_), p);
      multiply_add(dv.at(keys), p, dout.row_range(panel.begin, panel.size()));
      const Matrix ds = dscores_.top(p.rows).col_range(0, p.cols);
      multiply(ds, v_, columns(dout_t_, panel));
      const float* mean = delta + panel.begin;
      for (int64_t j = 0; j < p.rows; ++j) {
        for (int64_t i = 0; i < p.cols; i += kLanes)
          store(load(p[j] + i) * (load(ds[j] + i) - load(mean + i)), ds[j] + i);
      }
      multiply_add(columns(dz_t_, panel), transposed(k_), ds);
      multiply_add(dk.at(keys), ds, z.row_range(panel.begin, panel.size()));
    });
    transpose(dz_t_.col_range(0, rows), z);
    if (with_out) transpose(out_t_.col_range(0, rows), out);
  }

 private:
  Matrix dout_t_, dz_t_, dscores_;
};

}  // namespace facet::cpu::HWY_NAMESPACE
