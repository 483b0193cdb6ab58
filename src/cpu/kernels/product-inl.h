// The small matrix products inside mixers: c [M, N] = a [M, K] b [K, N], on working memory that is already in cache.
// M and N are those of c, and K is the rows of b. A tile of c stays in registers while rows of b pass by as vectors
// and elements of a as broadcasts, so a may be transposed for free and nothing is packed.

namespace facet::cpu::HWY_NAMESPACE {

struct LeftFactor {
  LeftFactor(const Matrix& a) : LeftFactor(a.data, a.stride, 1) {}
  LeftFactor(const float* first, int64_t row, int64_t depth) : data(first), row_step(row), depth_step(depth) {}

  const float* data;
  int64_t row_step;
  int64_t depth_step;
};

inline LeftFactor transposed(const Matrix& a) { return {a.data, 1, a.stride}; }

// The widest tile is 6 rows of 4 vectors with 32 registers, and 4 rows of 3 with 16. Each leaves just enough for a row
// of b and a broadcast, and takes the fewest loads for each multiply-add.
constexpr int kRegisters = HWY_TARGET == HWY_AVX3 || HWY_ARCH_ARM_A64 ? 32 : 16;
constexpr int kTileVectors = kRegisters == 32 ? 4 : 3;
// The rows of b that are used together fill about half of a first-level cache.
constexpr int64_t kPanelDepth = 5120 / (kTileVectors * kLanes);

// Adds the product of kRows rows of a and kVectors vectors of b's rows to a tile's sums.
template <int kRows, int kVectors>
HWY_INLINE void sum_tile(Vec (&sums)[kRows * kVectors], LeftFactor a, const float* b, int64_t b_stride, int64_t depth) {
#if HWY_TARGET == HWY_AVX2  // With narrow vectors, the loop's own instructions would crowd out the multiply-adds.
#pragma GCC unroll 4
#endif
  for (int64_t left = depth; left > 0; --left) {
    Vec b_row[kVectors];
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) b_row[v] = load(b + v * kLanes);
#pragma GCC unroll 6
    for (int r = 0; r < kRows; ++r) {
      const Vec element = splat(a.data[r * a.row_step]);
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v) sums[r * kVectors + v] = mul_add(element, b_row[v], sums[r * kVectors + v]);
    }
    a.data += a.depth_step;
    b += b_stride;
  }
}

// c = start + a b, for columns that fit one tile. Without start.data the sum starts at zero.
struct Panel {
  LeftFactor a;
  Matrix b, start, c;
};

template <int kRows, int kVectors>
HWY_NOINLINE void multiply_tiles(const Panel& panel, Range rows) {
  const int64_t row_step = panel.a.row_step;
  const int64_t depth_step = panel.a.depth_step;
  const int64_t b_stride = panel.b.stride;
  for (int64_t row = rows.begin; row < rows.end; row += kRows) {
    Vec sums[kRows * kVectors];
    if (panel.start.data == nullptr) {
#pragma GCC unroll 24
      for (int i = 0; i < kRows * kVectors; ++i) sums[i] = zeros();
    } else {
      const Matrix start = panel.start.row_range(row, kRows);
#pragma GCC unroll 24
      for (int i = 0; i < kRows * kVectors; ++i) sums[i] = load(start[i / kVectors] + i % kVectors * kLanes);
    }
    if (kVectors == kTileVectors && row + kRows < rows.end) {
      // The next tile's part of c comes from the second-level cache while this one is summed.
      const Matrix next = panel.c.row_range(row + kRows, kRows);
#pragma GCC unroll 6
      for (int r = 0; r < kRows; ++r) {
#pragma GCC unroll 4
        for (int64_t i = 0; i < kVectors * kLanes; i += kLine) hwy::Prefetch(next[r] + i);
      }
    }
    sum_tile<kRows, kVectors>(sums, {panel.a.data + row * row_step, row_step, depth_step}, panel.b.data, b_stride,
                              panel.b.rows);
    const Matrix c = panel.c.row_range(row, kRows);
#pragma GCC unroll 24
    for (int i = 0; i < kRows * kVectors; ++i) store(sums[i], c[i / kVectors] + i % kVectors * kLanes);
  }
}

// The rows that tiles of four take, after tiles of six and before single rows. The two cover any even count from four.
HWY_INLINE Range rows_in_fours(int64_t rows) {
  const int64_t even = rows < 4 ? 0 : rows / 2 * 2;
  return {even - (6 - even % 6) % 6 * 2, even};
}

// Single rows are too few sums to hide the FMA's latency.
template <int kVectors>
void multiply_panel(const Panel& panel) {
  const int64_t rows = panel.c.rows;
  Range fours{0, rows / 4 * 4};
  if constexpr (7 * kVectors + 1 <= kRegisters) {
    fours = rows_in_fours(rows);
    if (fours.begin > 0) multiply_tiles<6, kVectors>(panel, {0, fours.begin});
  }
  if (fours.size() > 0) multiply_tiles<4, kVectors>(panel, fours);
  if (rows > fours.end) multiply_tiles<1, kVectors>(panel, {fours.end, rows});
}

// c = start + a b, where start may be c. K is at least 1.
inline HWY_NOINLINE void multiply_from(const Matrix& start, const Matrix& c, const LeftFactor& a, const Matrix& b) {
  const int64_t depth = b.rows <= kPanelDepth ? b.rows : ceil_div(b.rows, ceil_div(b.rows, kPanelDepth));
  for (int64_t col = 0; col < c.cols;) {
    const int64_t left = ceil_div(c.cols - col, kLanes);
    // A last panel of one vector is slow, so four go as two and two.
    const int64_t vectors =
        left >= kTileVectors && !(kTileVectors == 3 && left == 4) ? kTileVectors : std::min<int64_t>(left, 2);
    const int64_t width = vectors * kLanes;
    Panel panel{a, {}, start.data == nullptr ? Matrix{} : start.col_range(col, width), c.col_range(col, width)};
    for (int64_t k = 0; k < b.rows; k += depth) {
      panel.a.data = a.data + k * a.depth_step;
      panel.b = b.row_range(k, std::min(depth, b.rows - k)).col_range(col, width);
      if (vectors == kTileVectors) {
        multiply_panel<kTileVectors>(panel);
      } else if (vectors == 2) {
        multiply_panel<2>(panel);
      } else {
        multiply_panel<1>(panel);
      }
      panel.start = panel.c;
    }
    col += width;
  }
}

// c = a b, and c += a b.
inline void multiply(const Matrix& c, const LeftFactor& a, const Matrix& b) { multiply_from({}, c, a, b); }
inline void multiply_add(const Matrix& c, const LeftFactor& a, const Matrix& b) { multiply_from(c, c, a, b); }

}  // namespace facet::cpu::HWY_NAMESPACE
