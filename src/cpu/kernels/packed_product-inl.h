// A small projection's fp32 product, c [M, N] (+)= a [M, K] b [K, N], with either factor transposed.
//
// A thread lays a block of b's columns out in panels as wide as a register tile. A few rows of a then stay in the
// first-level cache while the panels pass by from the second, and the next rows are fetched meanwhile. Where it can,
// each thread keeps to the tokens that it has in the ops before and after, as cores may share no cache.

namespace facet::cpu::HWY_NAMESPACE::packed {

constexpr int kRows = 6, kVectors = 2;
constexpr int64_t kWidth = kVectors * kLanes;  // Of a tile, and of a panel.
constexpr int64_t kMostDepth = 384;            // Of a block.
constexpr int64_t kRowStep = kMostDepth + kLine;
constexpr int64_t kBlockFloats = 48 << 10;  // Three eighths of a small second-level cache.
constexpr int64_t kStripRows = 48;          // A transposed a is read this many columns at a time: whole cache lines.

// Asks for the cache lines of a matrix, a few at a time.
class Lookahead {
 public:
  Lookahead(const Matrix& x, int64_t turns)
      : x_(x), each_turn_(ceil_div(x.rows * (ceil_div(x.cols, kLine) + 1), turns)) {}

  HWY_INLINE void turn() {
    for (int64_t left = each_turn_; left > 0 && x_.rows > 0; --left) {
      __builtin_prefetch(x_.data + std::min(col_, x_.cols - 1), 0, 2);
      col_ += kLine;
      if (col_ < x_.cols + kLine - 1) continue;
      col_ = 0;
      x_ = x_.row_range(1, x_.rows - 1);
    }
  }

 private:
  Matrix x_;
  int64_t each_turn_, col_ = 0;
};

// Lays the columns of b out as panels, one after another. Those past its end are zero.
inline void pack_panels(const Matrix b, bool transposed, float* to) {
  const int64_t depth = transposed ? b.cols : b.rows, cols = transposed ? b.rows : b.cols;
  const int64_t whole_cols = cols / kWidth * kWidth, whole_depth = transposed ? depth / kLanes * kLanes : depth;
  const auto panel = [&](int64_t col) { return Matrix{to + col * depth, depth, kWidth, kWidth}; };
  if (transposed) {
    for (int64_t col = 0; col < whole_cols; col += kWidth) {
      transpose(b.row_range(col, kWidth).col_range(0, whole_depth), panel(col));
    }
  } else {
    constexpr int64_t kRun = 8;  // Rows of b that are read side by side.
    for (int64_t first = 0; first < depth; first += kRun) {
      for (int64_t col = 0; col < whole_cols; col += kWidth) {
        for (int64_t k = first; k < std::min(depth, first + kRun); ++k) {
          hwy::Prefetch(b[std::min(k + kRun, depth - 1)] + col);
#pragma GCC unroll 2
          for (int64_t i = 0; i < kWidth; i += kLanes) store(load(b[k] + col + i), panel(col)[k] + i);
        }
      }
    }
  }
  for (int64_t col = 0; col < cols; col += kWidth) {
    const int64_t count = std::min(kWidth, cols - col);
    if (count < kWidth) fill(panel(col), 0);
    for (int64_t k = count < kWidth ? 0 : whole_depth; k < depth; ++k) {
      for (int64_t i = 0; i < count; ++i) panel(col)[k][i] = transposed ? b[col + i][k] : b[k][col + i];
    }
  }
}

// Each tile's rows of a, one after another. Those of a transposed a are interleaved.
template <bool kTransposed>
void pack_strip(const Matrix a, float* to) {
  if constexpr (kTransposed) {
    // A vector holds a tile's columns and some of the next one's, which the next row overwrites.
    const int64_t whole = a.cols < kLanes ? 0 : (a.cols - kLanes) / kRows * kRows + kRows;
    for (int64_t k = 0; k < a.rows; ++k) {
      for (int64_t i = 0; i < whole; i += kRows) store(load(a[k] + i), to + i * kRowStep + k * kRows);
      for (int64_t i = whole; i < a.cols; i += kRows) {
        float* rest = to + i * kRowStep + k * kRows;
        if (i + kRows <= a.cols) {
          std::memcpy(rest, a[k] + i, kRows * sizeof(float));
        } else {
          for (int64_t r = 0; r < kRows; ++r) rest[r] = i + r < a.cols ? a[k][i + r] : 0;
        }
      }
    }
  } else {
    const int64_t whole = a.cols / kLanes * kLanes;
    for (int64_t row = 0; row < kRows; ++row) {
      const float* from = a[std::min(row, a.rows - 1)];
      for (int64_t k = 0; k < whole; k += kLanes) store(load(from + k), to + row * kRowStep + k);
      for (int64_t k = whole; k < a.cols; ++k) to[row * kRowStep + k] = from[k];
    }
  }
}

// One tile of c, which may be cut short.
template <bool kTransposed, int kUsedRows, int kUsedVectors>
HWY_INLINE void multiply_tile(const float* a, int64_t step, const float* b, int64_t depth, const Matrix c,
                              bool accumulate) {
  Vec sums[kUsedRows * kUsedVectors];
#pragma GCC unroll 12
  for (Vec& sum : sums) sum = zeros();
  sum_tile<kUsedRows, kUsedVectors>(sums, {a, kTransposed ? 1 : step, kTransposed ? kRows : 1}, b, kWidth, depth);
  if (c.rows == kUsedRows && c.cols == kUsedVectors * kLanes) {
#pragma GCC unroll 12
    for (int i = 0; i < kUsedRows * kUsedVectors; ++i) {
      float* to = c[i / kUsedVectors] + i % kUsedVectors * kLanes;
      store(accumulate ? load(to) + sums[i] : sums[i], to);
    }
    return;
  }
  float tile[kUsedRows][kUsedVectors * kLanes];
#pragma GCC unroll 12
  for (int i = 0; i < kUsedRows * kUsedVectors; ++i) store(sums[i], tile[i / kUsedVectors] + i % kUsedVectors * kLanes);
  for (int64_t r = 0; r < c.rows; ++r) {
    for (int64_t i = 0; i < c.cols; ++i) c[r][i] = accumulate ? c[r][i] + tile[r][i] : tile[r][i];
  }
}

// The tiles of up to kUsedRows rows of c, from left to right.
template <bool kTransposed, int kUsedRows>
HWY_NOINLINE void multiply_across(const float* a, int64_t step, const float* panels, int64_t depth, const Matrix c,
                                  bool accumulate, Lookahead& ahead) {
  for (int64_t col = 0; col < c.cols; col += kWidth) {
    const Matrix tile = c.col_range(col, std::min(kWidth, c.cols - col));
#pragma GCC unroll 6
    for (int r = 0; r < kUsedRows; ++r) hwy::Prefetch(tile[std::min<int64_t>(r, c.rows - 1)] + tile.cols - 1);
    ahead.turn();
    if (tile.cols > kLanes) {
      multiply_tile<kTransposed, kUsedRows, kVectors>(a, step, panels + col * depth, depth, tile, accumulate);
    } else {
      multiply_tile<kTransposed, kUsedRows, 1>(a, step, panels + col * depth, depth, tile, accumulate);
    }
  }
}

// A range in the fewest nearly equal pieces that have about `most` or less, and start on multiples of `unit`.
class Pieces {
 public:
  Pieces(Range all, int64_t most, int64_t unit)
      : all_(all), size_(round_up(ceil_div(all.size(), ceil_div(all.size(), most)), unit)) {}

  int64_t size() const { return size_; }
  int64_t count() const { return ceil_div(all_.size(), size_); }
  // Past the last, a piece is empty.
  Range operator[](int64_t index) const {
    return {std::min(all_.end, all_.begin + index * size_), std::min(all_.end, all_.begin + (index + 1) * size_)};
  }

 private:
  Range all_;
  int64_t size_;
};

// The part of a factor with these ranges of its depth and of its other side.
inline Matrix part(const Tensor& x, bool depth_first, Range depths, Range others) {
  const Range rows = depth_first ? depths : others, cols = depth_first ? others : depths;
  return as_matrix(x).at(rows).col_range(cols.begin, cols.size());
}

// What one thread works in.
struct Work {
  Work(Arena& arena, int64_t floats)
      : packed(arena.take_array<int64_t>(1)),
        strip(take_vector(arena, kStripRows * kRowStep)),
        panels(take_vector(arena, floats)) {}

  int64_t* packed;  // Which part of b the panels hold.
  float *strip, *panels;
};

// These rows of c, which has the columns of the panels.
template <bool kTransposed>
void multiply_band(const Tensor& a, Range rows, const Pieces& blocks, const Work& work, const Matrix c,
                   bool accumulate) {
  const int64_t height = kTransposed ? kStripRows : kRows, tiles = ceil_div(c.cols, kWidth);
  const auto strip_at = [&](int64_t first, int64_t block) {
    return part(a, kTransposed, blocks[block], {first, std::min(rows.end, first + height)});
  };
  const float* panels = work.panels;
  Matrix next = strip_at(rows.begin, 0);
  for (int64_t block = 0, count = blocks.count(); block < count; ++block) {
    const int64_t depth = blocks[block].size();
    for (int64_t first = rows.begin; first < rows.end; first += height) {
      const int64_t last = std::min(rows.end, first + height);
      // Rows that are a multiple of 2 kB apart would compete for the same sets of the cache.
      const bool in_place = !kTransposed && next.rows % 2 == 0 && next.stride % 512 != 0;
      const Matrix strip = in_place ? next : Matrix{work.strip, height, depth, kRowStep};
      if (!in_place) pack_strip<kTransposed>(next, work.strip);
      next = last < rows.end ? strip_at(last, block) : block + 1 < count ? strip_at(rows.begin, block + 1) : Matrix{};
      Lookahead ahead(next, height / kRows * tiles);
      for (int64_t row = first; row < last; row += kRows) {
        const Matrix mine = c.at({row, std::min(last, row + kRows)});
        const auto across = mine.rows > 4   ? multiply_across<kTransposed, kRows>
                            : mine.rows > 2 ? multiply_across<kTransposed, 4>
                                            : multiply_across<kTransposed, 2>;
        across(strip[row - first], strip.stride, panels, depth, mine, accumulate || block > 0, ahead);
      }
    }
    panels += depth * tiles * kWidth;
  }
}

// The threads' shares are of the rows, or of the depth for a weight's gradient, which sums over tokens. Where b is the
// larger part of the work there is one share, and each thread packs other columns of it.
inline void matmul(const PackedMatmul& packed, Team team, Arena& scratch) {
  const ops::Matmul& op = packed.product;
  const int64_t m = op.c.rows, n = op.c.cols, k = op.depth(), threads = team.size();
  const bool by_depth = op.transpose_a && 2 * k >= threads * std::max(kRowStep, std::min(m, n)) && 2 * k >= m;
  const bool by_rows = !by_depth && 2 * m >= threads * std::min(k, n);
  const Pieces depths({0, k}, by_depth ? ceil_div(k, threads) : k, 1);
  const Pieces rows({0, m}, by_rows ? ceil_div(m, threads) : m, 2);
  const int64_t shares = depths.count() * rows.count();
  const int64_t block_depth = Pieces(depths[0], kMostDepth, kLanes).size();
  const Pieces columns({0, n}, std::min(kBlockFloats / block_depth, ceil_div(n * shares, threads)), kWidth);
  // Several tasks for each thread, so that one which the machine slows does not hold up the rest.
  constexpr int64_t kTasks = 8, kLeastTask = 1 << 20;
  const int64_t wanted = ceil_div(kTasks * threads, shares * columns.count());
  const int64_t least = ceil_div(kLeastTask, depths.size() * columns.size());
  const int64_t unit = op.transpose_a ? kStripRows : kRows;
  const int64_t height = round_up(std::max(least, ceil_div(rows.size(), wanted)), unit);
  const int64_t bands = ceil_div(rows.size(), height);
  const Copies<Work, int64_t> works(scratch, threads, depths.size() * columns.size());
  const Matrix partial = take_matrix(scratch, (depths.count() - 1) * m, n);
  if (scratch.planning()) return;

  for (int64_t thread = 0; thread < threads; ++thread) *works[thread].packed = -1;
  team.share_out(shares * columns.count() * bands, [&](int64_t task, int thread) {
    const int64_t share = task / bands / columns.count(), layer = by_depth ? share : 0;
    const Range all = rows[by_depth ? 0 : share], cols = columns[task / bands % columns.count()];
    const int64_t first = all.begin + task % bands * height;
    if (first >= all.end) return;
    const Pieces blocks(depths[layer], kMostDepth, kLanes);
    const Work work = works[thread];
    if (const int64_t id = layer * n + cols.begin; std::exchange(*work.packed, id) != id) {
      for (int64_t i = 0; i < blocks.count(); ++i) {
        pack_panels(part(op.b, !op.transpose_b, blocks[i], cols), op.transpose_b,
                    work.panels + i * blocks.size() * round_up(cols.size(), kWidth));
      }
    }
    const Matrix c = layer == 0 ? as_matrix(op.c) : partial.row_range((layer - 1) * m, m);
    (op.transpose_a ? multiply_band<true> : multiply_band<false>)(op.a, {first, std::min(all.end, first + height)},
                                                                  blocks, work, c.col_range(cols.begin, cols.size()),
                                                                  op.accumulate && layer == 0);
  });
  if (partial.rows == 0) return;
  team.split(m, n * depths.count(), [&](Range mine, int64_t) {
    for (int64_t row = mine.begin; row < mine.end; ++row) {
      const Row c(op.c, row);
      for (int64_t from = row; from < partial.rows; from += m) {
        for (int64_t i = 0; i < n; i += kLanes) c.store(c.load(i) + load(partial[from] + i), i);
      }
    }
  });
}

}  // namespace facet::cpu::HWY_NAMESPACE::packed
