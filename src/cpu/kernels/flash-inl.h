// Flash attention for a tile of rows z [R, D], each of which sees its own range of one head's keys and values [T, D]:
//   p_j = 2^(z . k_j - max),  total = sum p_j,  out = sum p_j v_j.
// Attention and WinSimp differ only in what a row is.
//
// Scores are held as [keys, rows]. With rows in the lanes, a softmax never sums across a vector, and keys and values
// are only ever broadcast, so they need no transposing.

namespace facet::cpu::HWY_NAMESPACE {

// A strip of rows is one register tile wide, and its scores against one block of keys stay in the first-level cache.
constexpr int64_t kFlashStrip = kTileVectors * kLanes;
constexpr int64_t kFlashRows = kTileVectors == 3 ? 96 : 128;  // Share one reading of the keys.
constexpr int64_t kFlashKeys = 64;                            // In a block.
constexpr int64_t kFlashMostKeys = 80;
constexpr int64_t kFlashStep = 16;  // Along the diagonal, a block is cut short in steps of this many keys.

// One head's keys and values, [T, D].
struct HeadKeys {
  Matrix k, v;
  // Blocks of keys end at multiples of kFlashKeys, so that a row's bits do not depend on the other rows of its tile,
  // which may be those of other documents.
  bool on_grid;

  // Where to start, so as to take in `key`. Sums go kAbreast keys at a time, which the grid keeps together.
  int64_t first_block(int64_t key) const { return on_grid ? key / kAbreast * kAbreast : key; }

  // The end of the block that starts at `first`. Off the grid, the last block takes in what would be a sliver after it.
  int64_t block_end(int64_t first, int64_t end) const {
    if (on_grid) return std::min(end, round_up(first + 1, kFlashKeys));
    return end - first <= kFlashMostKeys ? end : first + kFlashKeys;
  }
};

// With a sequence for each thread, a thread keeps to the rows that it had in the op before. With fewer, balance counts
// for more.
template <class Task>
void run_segments(const Segments& segments, Team team, const Task& task) {
  if (segments.shape.sequences.count >= team.size()) return segments.share_out(team, task);
  segments.run(team, task);
}

// Every shared head's, gathered from their streams, so that they come from memory in order and ahead of need.
class PackedKeys {
 public:
  PackedKeys(Arena& scratch, const ops::MixerShape& shape)
      : shape_(shared_heads(shape)),
        k_(take_matrix(scratch, head_count(shape_) * shape.sequences.length, shape.head_dim)),
        v_(take_matrix(scratch, k_.rows, shape.head_dim)) {}

  void gather(Team team, const Tensor& k, const Tensor& v) const {
    Segments{shape_, kFlashRows}.share_out(team, [&](const Segment& segment, int) {
      const HeadKeys to = of(segment.head);
      const Range positions = segment.positions;
      copy(segment.head.of(k, positions), to.k.at(positions));
      copy(segment.head.of(v, positions), to.v.at(positions));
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
        scores_(take_matrix(arena, kFlashMostKeys, kFlashRows)) {}

  Matrix z, out;
  int64_t rows = 0;
  Tensor upcoming[4];  // What the caller will touch next, to be fetched bit by bit during a run.

  // Adds rows, whose z the caller fills. Neither end of their range may be below the row before's.
  Range add_rows(Range keys, int64_t count) {
    std::fill_n(first_key_ + rows, count, static_cast<int32_t>(keys.begin));
    std::fill_n(last_key_ + rows, count, static_cast<int32_t>(keys.end - 1));
    rows += count;
    return {rows - count, rows};
  }

 protected:
  // Calls body(keys) on blocks from the key `first` to the last that some row sees.
  template <class Body>
  void for_each_block(const HeadKeys& head, int64_t first, const Body& body) {
    std::fill(first_key_ + rows, first_key_ + round_up(rows, kLanes), first_key_[rows - 1]);
    std::fill(last_key_ + rows, last_key_ + round_up(rows, kLanes), last_key_[rows - 1]);
    transpose(z.top(rows), z_t_);
    const int64_t end = last_key_[rows - 1] + 1;
    for (Range keys{0, first}; keys.end < end;) {
      keys = {keys.end, head.block_end(keys.end, end)};
      body(keys);
    }
  }

  // Calls body(keys, strip) on the rows that see a block, with its keys up to the last step that the strip sees.
  template <class Body>
  void for_each_strip(Range block, const Body& body) {
    const Range seeing = rows_seeing(block);
    for (int64_t row = seeing.begin / kLanes * kLanes; row < seeing.end; row += kFlashStrip) {
      const Range strip{row, std::min(seeing.end, row + kFlashStrip)};
      const int64_t seen = round_up(last_key_[strip.end - 1] + 1 - block.begin, kFlashStep);
      fetch_some();
      body(Range{block.begin, std::min(block.end, block.begin + seen)}, strip);
    }
  }

  Range rows_seeing(Range keys) const {
    if (last_key_[0] >= keys.begin && first_key_[rows - 1] < keys.end) return {0, rows};
    return {std::lower_bound(last_key_, last_key_ + rows, keys.begin) - last_key_,
            std::lower_bound(first_key_, first_key_ + rows, keys.end) - first_key_};
  }

  // A key that a row does not see scores -infinity, and so do some more, up to a multiple of kAbreast.
  HWY_NOINLINE void find_scores(const HeadKeys& head, Range keys, Range strip, const Matrix scores) const {
    multiply(scores, head.k.at(keys), columns(z_t_, strip));
    if (scores.rows % kAbreast != 0) fill(scores.at({scores.rows, round_up(scores.rows, kAbreast)}), -kInfinity);
    for (int64_t i = 0; i < strip.size(); i += kLanes) {
      const int32_t* first = first_key_ + strip.begin + i;
      const int32_t* last = last_key_ + strip.begin + i;
      const auto mask = [&](int64_t j) {
        const auto key = hn::Set(kInts, static_cast<int32_t>(j));
        const auto unseen = hn::Or(hn::Lt(key, hn::LoadU(kInts, first)), hn::Gt(key, hn::LoadU(kInts, last)));
        float* score = scores[j - keys.begin] + i;
        store(hn::IfThenElse(hn::RebindMask(kFloats, unseen), splat(-kInfinity), load(score)), score);
      };
      for (int64_t j = keys.begin; j < std::min<int64_t>(keys.end, first[kLanes - 1]); ++j) mask(j);
      for (int64_t j = std::max<int64_t>(keys.begin, last[0] + 1); j < keys.end; ++j) mask(j);
    }
  }

  static Matrix columns(const Matrix& x, Range strip) { return x.col_range(strip.begin, strip.size()); }

  // Turns one vector of rows' scores into 2^(score - shift), and returns their sum.
  static HWY_INLINE Vec exponentiate(const Matrix scores, Vec shift) {
    Vec sum = zeros();
    for (int64_t j = 0; j < scores.rows; j += kAbreast) {
      Vecs p;
      abreast([&](int r) { p[r] = load(scores[j + r]) - shift; });
      exp2_each(p);
      abreast([&](int r) { store(p[r], scores[j + r]); });
      sum += (p[0] + p[1]) + (p[2] + p[3]);
    }
    return sum;
  }

  int32_t* first_key_;
  int32_t* last_key_;
  Matrix z_t_, out_t_, scores_;

 private:
  void fetch_some() {
    constexpr int64_t kRows = 4;
    for (Tensor& x : upcoming) {
      if (x.rows == 0) continue;
      fetch_rows(x, 0, kRows);
      x = rows_within(x, {kRows, x.rows});
      return;
    }
  }
};

class FlashForward : public FlashTile {
 public:
  FlashForward(Arena& arena, int64_t dim)
      : FlashTile(arena, dim), max(take_vector(arena, kFlashRows)), total(take_vector(arena, kFlashRows)) {}

  float* max;  // Up to kSlack below the highest score.
  float* total;

  // Fills out, max and total.
  void run(const HeadKeys& head) {
    fill({max, 1, rows, 0}, kLowest);
    clear(total, rows);
    fill(out_t_.col_range(0, rows), 0);
    for_each_block(head, head.first_block(first_key_[0]), [&](Range block) {
      for_each_strip(block, [&](Range keys, Range strip) {
        const Matrix scores = scores_.top(keys.size()).col_range(0, strip.size());
        find_scores(head, keys, strip, scores);
        for (int64_t i = 0; i < strip.size(); i += kLanes) weigh(scores.col_range(i, kLanes), strip.begin + i);
        multiply_add(columns(out_t_, strip), transposed(head.v.at(keys)), scores);
      });
    });
    transpose(out_t_.col_range(0, rows), out);
  }

 private:
  // A row's max moves only for a score that passes it by this much, so its sums are seldom scaled.
  static constexpr float kSlack = 8;

  // Turns one vector of rows' scores into p, and moves their sums so far to the new maximum.
  HWY_NOINLINE void weigh(const Matrix scores, int64_t row) const {
    const Vec before = load(max + row);
    Vecs highest;
    abreast([&](int r) { highest[r] = before; });
    for (int64_t j = 0; j < scores.rows; j += kAbreast)
      abreast([&](int r) { highest[r] = hn::Max(highest[r], load(scores[j + r])); });
    abreast([&](int r) { highest[0] = hn::Max(highest[0], highest[r]); });
    const auto moves = highest[0] > before + splat(kSlack);
    const Vec after = hn::IfThenElse(moves, highest[0], before);
    if (!hn::AllFalse(kFloats, moves)) {
      const Vec shrink = exp2(before - after);
      const Matrix sums = out_t_.col_range(row, kLanes);
      store(after, max + row);
      store(load(total + row) * shrink, total + row);
      if (!hn::AllTrue(kFloats, before == splat(kLowest))) {
        for (int64_t d = 0; d < sums.rows; ++d) store(load(sums[d]) * shrink, sums[d]);
      }
    }
    add_to(total + row, exponentiate(scores, after));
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
        dscores_(take_matrix(arena, kFlashMostKeys, kFlashRows)) {}

  Matrix dout;
  float* normaliser;
  float* delta;

  // Replaces z with dz and, if asked, fills out.
  void run(const HeadKeys& head, const WindowSums::Rows& dk, const WindowSums::Rows& dv, bool with_out) {
    transpose(dout.top(rows), dout_t_);
    fill(dz_t_.col_range(0, rows), 0);
    if (with_out) fill(out_t_.col_range(0, rows), 0);
    // No earlier than the first key seen: the rows of dk and dv before it may be another segment's.
    for_each_block(head, first_key_[0], [&](Range block) {
      for_each_strip(block, [&](Range keys, Range strip) {
        const Matrix p = columns(scores_.top(keys.size()), strip), ds = columns(dscores_.top(keys.size()), strip);
        find_scores(head, keys, strip, p);
        weigh(p, normaliser + strip.begin);
        if (with_out) multiply_add(columns(out_t_, strip), transposed(head.v.at(keys)), p);
        multiply(ds, head.v.at(keys), columns(dout_t_, strip));
        find_dscores(p, delta + strip.begin, ds);
        multiply_add(columns(dz_t_, strip), transposed(head.k.at(keys)), ds);
      });
      // Steps of keys go together while the same rows come first among those that see them.
      for (Range keys{0, block.begin}; keys.end < block.end;) {
        const int64_t first = keys.end, first_row = rows_seeing({first, block.end}).begin;
        keys = {first, std::min(block.end, first + round_up(last_key_[first_row] + 1 - first, kFlashStep))};
        const Range seeing = rows_seeing(keys), within{keys.begin - block.begin, keys.end - block.begin};
        if (seeing.size() <= 0) continue;
        multiply_add(dk.at(keys), columns(dscores_.at(within), seeing), z.at(seeing));
        multiply_add(dv.at(keys), columns(scores_.at(within), seeing), dout.at(seeing));
      }
    });
    transpose(dz_t_.col_range(0, rows), z);
    if (with_out) transpose(out_t_.col_range(0, rows), out);
  }

 private:
  static HWY_NOINLINE void weigh(const Matrix scores, const float* normalisers) {
    for (int64_t i = 0; i < scores.cols; i += kLanes) exponentiate(scores.col_range(i, kLanes), load(normalisers + i));
  }

  // ds, in place of dout . v.
  static HWY_NOINLINE void find_dscores(const Matrix p, const float* deltas, const Matrix ds) {
    for (int64_t i = 0; i < p.cols; i += kLanes) {
      const Vec mean = load(deltas + i);
      for (int64_t j = 0; j < p.rows; j += kAbreast)
        abreast([&](int r) { store(load(p[j + r] + i) * (load(ds[j + r] + i) - mean), ds[j + r] + i); });
    }
  }

  Matrix dout_t_, dz_t_, dscores_;
};

}  // namespace facet::cpu::HWY_NAMESPACE
