// Small products whose elements are used while they are still in registers. The elementwise work after a product then
// overlaps its multiply-adds, and costs no pass of its own over the second-level cache.

namespace facet::cpu::HWY_NAMESPACE {

// The options of a product: whether it keeps row totals, and whether `a` is given as [K, rows].
constexpr int kWithRowTotals = 1, kTransposedLeft = 2;

// a [rows, K] b [K, N], with a running total for each column, and for each row if asked.
struct FusedProduct {
  int64_t rows;
  const Matrix& a;
  const Matrix& b;
  int64_t stride;  // Of the matrices [rows, N] that meet the result.
  float* column_totals;
  float column_start = 0;
  float* row_totals = nullptr;      // A vector each, from zero.
  const float* upcoming = nullptr;  // A packed product to fetch meanwhile.
};

// One vector of a product. Its offsets are in two parts, of which the second is known when compiling.
struct Element {
  Vec value;
  Vec& column_total;
  Vec& row_total;
  int64_t tile_row, tile_col, tile_order, row_offset;
  int64_t row, col, order;

  // Its place in a matrix [rows, N], in a vector [N], and in a packed product: one in the order of its making, which
  // is the same for all products of one shape.
  HWY_INLINE auto* in(auto* matrix) const { return matrix + row_offset + col; }
  HWY_INLINE auto* in_packed(auto* product) const { return product + tile_order + order; }
  HWY_INLINE Vec of_column(const float* vector) const { return load(vector + tile_col + col); }
  HWY_INLINE Vec of_row(const float* vector) const { return splat((vector + tile_row)[row]); }
};

// Stops the compiler from giving every address that follows from x an induction variable, which it would then spill.
HWY_INLINE int64_t opaque(int64_t x) {
  asm volatile("" : "+r"(x));
  return x;
}

template <int kRows, int kVectors, int kOptions, class Use>
HWY_INLINE void fuse_tile(const FusedProduct& p, int64_t row, int64_t col, const Use& use) {
  constexpr bool kRowTotals = (kOptions & kWithRowTotals) != 0, kTransposed = (kOptions & kTransposedLeft) != 0;
  const int64_t order = col * p.rows + row * kVectors * kLanes;
  if (const float* upcoming = p.upcoming) {
#pragma GCC unroll 24
    for (int64_t i = 0; i < kRows * kVectors * kLanes; i += kLine) hwy::Prefetch(upcoming + order + i);
  }
  Vec sums[kRows * kVectors];
#pragma GCC unroll 24
  for (int i = 0; i < kRows * kVectors; ++i) sums[i] = zeros();
  const int64_t row_step = kTransposed ? 1 : p.a.stride, depth_step = kTransposed ? p.a.stride : 1;
  sum_tile<kRows, kVectors>(sums, {p.a.data + row * row_step, row_step, depth_step}, p.b.data + col, p.b.stride,
                            p.b.rows);

  row = opaque(row);
  col = opaque(col);
  const Use own = use;  // A copy, which no store to a matrix can be thought to change.
  const int64_t stride = p.stride;
  float *column_totals = p.column_totals + col, *row_totals = kRowTotals ? p.row_totals + row * kLanes : nullptr;
  static constexpr float kZeros[kRows * kLanes] = {};
  const float* so_far = col == 0 ? kZeros : row_totals;
  Vec totals[kVectors];
#pragma GCC unroll 4
  for (int v = 0; v < kVectors; ++v) totals[v] = load(column_totals + v * kLanes);
  int64_t at = row * stride + col;
#pragma GCC unroll 6
  for (int r = 0; r < kRows; ++r, at = opaque(at + stride)) {
    Vec total = kRowTotals ? load(so_far + r * kLanes) : zeros();
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) {
      const int i = r * kVectors + v;
      own(Element{sums[i], totals[v], total, row, col, order, at, r, v * kLanes, i * kLanes});
    }
    if (kRowTotals) store(total, row_totals + r * kLanes);
  }
#pragma GCC unroll 4
  for (int v = 0; v < kVectors; ++v) store(totals[v], column_totals + v * kLanes);
}

// Takes panels of kVectors from `col` on, and returns the first column that is left.
template <int kVectors, int kOptions, class Use>
HWY_NOINLINE HWY_FLATTEN int64_t fuse_panels(const FusedProduct& p, int64_t col, const Use& use) {
  const int64_t rows = p.rows;
  const Range fours = rows_in_fours(rows);
  for (; col + (kVectors - 1) * kLanes < p.b.cols; col += kVectors * kLanes) {
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) store(splat(p.column_start), p.column_totals + col + v * kLanes);
    int64_t row = 0;
    for (; row < fours.begin; row += 6) fuse_tile<6, kVectors, kOptions>(p, row, col, use);
    for (; row < fours.end; row += 4) fuse_tile<4, kVectors, kOptions>(p, row, col, use);
    for (; row < rows; ++row) fuse_tile<1, kVectors, kOptions>(p, row, col, use);
  }
  return col;
}

// Calls use(Element) for each vector of the product.
template <int kOptions = 0, class Use>
HWY_INLINE void multiply_and_use(const FusedProduct& p, const Use& use) {
  int64_t col = 0;
  if constexpr (kRegisters == 32) col = fuse_panels<4, kOptions>(p, col, use);
  if (col < p.b.cols) col = fuse_panels<2, kOptions>(p, col, use);
  if (col < p.b.cols) fuse_panels<1, kOptions>(p, col, use);
}

// to[i] = the sum of the lanes of vector i, for `count` vectors and as many more as make a multiple of four.
HWY_INLINE void sum_lanes(const float* vectors, int64_t count, float* to) {
  for (int64_t i = 0; i < count; i += 4, vectors += 4 * kLanes) {
#if HWY_TARGET == HWY_AVX2
    const auto pair = [](Vec a, Vec b) {
      return hn::InterleaveLower(kFloats, a, b) + hn::InterleaveUpper(kFloats, a, b);
    };
    const Vec halves =
        pair(pair(load(vectors), load(vectors + 2 * kLanes)), pair(load(vectors + kLanes), load(vectors + 3 * kLanes)));
    const hn::Half<FloatTag> four;
    hn::StoreU(hn::LowerHalf(four, halves) + hn::UpperHalf(four, halves), four, to + i);
#else
    for (int r = 0; r < 4; ++r) to[i + r] = lane_sum(load(vectors + r * kLanes));
#endif
  }
}

}  // namespace facet::cpu::HWY_NAMESPACE
