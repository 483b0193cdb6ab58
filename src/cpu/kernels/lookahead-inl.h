// Fetching from memory while a kernel computes. A head's rows are short and far apart, which the processor's own
// prefetching does not follow, and it takes only a few requests at a time without stalling.

namespace facet::cpu::HWY_NAMESPACE {

// Asks for those of some rows that x has.
HWY_INLINE void fetch_rows(const Tensor& x, int64_t first, int64_t count) {
  const int64_t bytes = x.cols * size_of(x.dtype), stride = x.stride * size_of(x.dtype);
  for (int64_t row = first; row < std::min(x.rows, first + count); ++row) {
    for (int64_t i = 0; i < bytes; i += kLine * int64_t{sizeof(float)}) hwy::Prefetch(x.as<char>() + row * stride + i);
  }
  asm volatile("");  // GCC drops calls to a function that only prefetches.
}

inline Tensor rows_at(const Tensor& x, Range rows) { return x.row_range(rows.begin, rows.size()); }
inline Tensor as_tensor(const Matrix& x) { return {x.data, DType::kF32, x.rows, x.cols, x.stride}; }

// Those of the rows that x has, which may be none.
inline Tensor rows_within(const Tensor& x, Range rows) {
  return rows.begin < 0 || rows.begin >= x.rows ? Tensor{} : rows_at(x, {rows.begin, std::min(rows.end, x.rows)});
}

// c = start + a b, as multiply_from(), with a share of each upcoming tensor fetched before each panel of columns.
inline HWY_NOINLINE void multiply_fetching(const Matrix& start, const Matrix& c, const LeftFactor& a, const Matrix& b,
                                           std::initializer_list<Tensor> upcoming) {
  // The panels are as wide as a register tile, but that the last two share what remains.
  const int64_t vectors = ceil_div(c.cols, kLanes), panels = ceil_div(vectors, kTileVectors);
  for (int64_t panel = 0, done = 0; panel < panels; ++panel) {
    const int64_t left = vectors - done;
    const int64_t count = left == kTileVectors + 1 ? (left + 1) / 2 : std::min<int64_t>(left, kTileVectors);
    for (const Tensor& x : upcoming) {
      const int64_t rows = ceil_div(x.rows, panels);
      fetch_rows(x, panel * rows, rows);
    }
    const auto part = [&](const Matrix& x) { return x.col_range(done * kLanes, count * kLanes); };
    multiply_from(start.data == nullptr ? start : part(start), part(c), a, part(b));
    done += count;
  }
}

}  // namespace facet::cpu::HWY_NAMESPACE
