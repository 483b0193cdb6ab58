// The fp32 matrices that kernels work in.

namespace facet::cpu::HWY_NAMESPACE {

// The floats in a cache line, and a multiple of every vector.
constexpr int64_t kLine = 16;

// A view of working memory. Each row can be read and written up to the end of a whole vector.
struct Matrix {
  float* data = nullptr;
  int64_t rows = 0;
  int64_t cols = 0;
  int64_t stride = 0;

  float* operator[](int64_t row) const { return data + row * stride; }
  Matrix row_range(int64_t first, int64_t count) const { return {data + first * stride, count, cols, stride}; }
  Matrix col_range(int64_t first, int64_t count) const { return {data + first, rows, count, stride}; }
  Matrix at(Range range) const { return row_range(range.begin, range.size()); }
  Matrix top(int64_t count) const { return row_range(0, count); }
};

// Rows are an odd number of cache lines apart, so that a column spreads over every set of the cache. There are
// spare rows for transpose() to round up to.
inline Matrix take_matrix(Arena& arena, int64_t rows, int64_t cols) {
  const int64_t stride = round_up(cols, kLine) | kLine;
  return {arena.take(DType::kF32, round_up(rows, kLine), stride).as<float>(), rows, cols, stride};
}

inline float* take_vector(Arena& arena, int64_t size) { return arena.take_array<float>(round_up(size, kLine)); }

inline HWY_NOINLINE void fill(const Matrix x, float value) {
  for (int64_t row = 0; row < x.rows; ++row) {
    for (int64_t i = 0; i < x.cols; i += kLanes) store(splat(value), x[row] + i);
  }
}

inline void clear(float* x, int64_t size) { fill({x, 1, size, 0}, 0); }

inline HWY_NOINLINE void copy(const Matrix from, const Matrix to) {
  for (int64_t row = 0; row < to.rows; ++row) {
    for (int64_t i = 0; i < to.cols; i += kLanes) store(load(from[row] + i), to[row] + i);
  }
}

// to += from.
inline HWY_NOINLINE void add(const Matrix from, const Matrix to) {
  for (int64_t row = 0; row < to.rows; ++row) {
    for (int64_t i = 0; i < to.cols; i += kLanes) add_to(to[row] + i, load(from[row] + i));
  }
}

// A head's rows are short and pages apart, which the processor's own prefetching does not follow.
constexpr int64_t kRowsAhead = 4;

// to = scale * from, where `distant` is whichever of them is part of a stream.
inline HWY_NOINLINE void copy_scaled(const Matrix from, const Matrix to, float scale, const Matrix distant) {
  for (int64_t row = 0; row < distant.rows; ++row) {
    const float* ahead = distant[std::min(row + kRowsAhead, distant.rows - 1)];
    for (int64_t i = 0; i < distant.cols; i += kLanes) {
      if (kLanes >= 4) hwy::Prefetch(ahead + i);
      store(load(from[row] + i) * splat(scale), to[row] + i);
    }
  }
}

inline bool is_matrix(const Tensor& x) { return x.dtype == DType::kF32 && x.cols % kLanes == 0; }
inline Matrix as_matrix(const Tensor& x) { return {x.as<float>(), x.rows, x.cols, x.stride}; }

// to = scale * from, and zero in any rows that `to` has beyond it.
inline HWY_NOINLINE void copy(const Tensor& from, const Matrix to, float scale = 1) {
  if (is_matrix(from)) {
    copy_scaled(as_matrix(from), to, scale, as_matrix(from));
  } else {
    for (int64_t row = 0; row < from.rows; ++row) copy(Row(from, row), to[row], scale);
  }
  if (to.rows > from.rows) fill(to.row_range(from.rows, to.rows - from.rows), 0);
}

inline HWY_NOINLINE void copy(const Matrix from, const Tensor& to, float scale = 1) {
  if (is_matrix(to)) return copy_scaled(from, as_matrix(to), scale, as_matrix(to));
  for (int64_t row = 0; row < to.rows; ++row) copy(from[row], Row(to, row), scale);
}

// to[i] = factors[i] * from[i], for each row i. They may be the same matrix.
inline HWY_NOINLINE void scale_rows(const Matrix from, const float* factors, const Matrix to) {
  for (int64_t row = 0; row < to.rows; ++row) {
    const Vec factor = splat(factors[row]);
    for (int64_t i = 0; i < to.cols; i += kLanes) store(load(from[row] + i) * factor, to[row] + i);
  }
}

// to[i] = from[i] * factors, for each row i.
inline HWY_NOINLINE void scale_columns(const Matrix from, const float* factors, const Matrix to) {
  for (int64_t row = 0; row < from.rows; ++row) {
    for (int64_t i = 0; i < from.cols; i += kLanes) store(load(from[row] + i) * load(factors + i), to[row] + i);
  }
}

// to[i] += from[i] * factors, for each row i.
inline HWY_NOINLINE void add_scaled_columns(const Matrix from, const float* factors, const Matrix to) {
  for (int64_t row = 0; row < from.rows; ++row) {
    for (int64_t i = 0; i < from.cols; i += kLanes) add_product_to(to[row] + i, load(from[row] + i), load(factors + i));
  }
}

// to += scale * the column sums of a * b.
inline HWY_NOINLINE void add_column_dots(const Matrix a, const Matrix b, float scale, float* to) {
  for (int64_t i = 0; i < a.cols; i += kLanes) {
    Vec total = zeros();
    for (int64_t row = 0; row < a.rows; ++row) total = mul_add(load(a[row] + i), load(b[row] + i), total);
    add_product_to(to + i, total, splat(scale));
  }
}

HWY_INLINE float dot(const float* a, const float* b, int64_t size) {
  Vec total = zeros();
  for (int64_t i = 0; i < size; i += kLanes) total = mul_add(load(a + i), load(b + i), total);
  return lane_sum(total);
}

// to = from^T, in whole squares of kLanes: the padding of each becomes the padding of the other.
inline HWY_NOINLINE void transpose(const Matrix from, const Matrix to) {
  for (int64_t row = 0; row < from.rows; row += kLanes) {
    for (int64_t col = 0; col < from.cols; col += kLanes) {
      Vec square[kLanes];
#pragma GCC unroll 16
      for (int64_t i = 0; i < kLanes; ++i) square[i] = load(from[row + i] + col);
#if HWY_TARGET == HWY_AVX2
      // Shuffles across the halves of a vector are slow, so there is only one round of them.
      Vec pairs[kLanes], fours[kLanes];
      const hn::Repartition<double, FloatTag> wide;
#pragma GCC unroll 4
      for (int i = 0; i < kLanes; i += 2) {
        pairs[i] = hn::InterleaveLower(kFloats, square[i], square[i + 1]);
        pairs[i + 1] = hn::InterleaveUpper(kFloats, square[i], square[i + 1]);
      }
#pragma GCC unroll 4
      for (int i = 0; i < kLanes; i += 2) {
        const int first = i / 4 * 4 + i % 4 / 2;
        const auto a = hn::BitCast(wide, pairs[first]), b = hn::BitCast(wide, pairs[first + 2]);
        fours[i] = hn::BitCast(kFloats, hn::InterleaveLower(wide, a, b));
        fours[i + 1] = hn::BitCast(kFloats, hn::InterleaveUpper(wide, a, b));
      }
#pragma GCC unroll 4
      for (int i = 0; i < 4; ++i) {
        square[i] = hn::ConcatLowerLower(kFloats, fours[i + 4], fours[i]);
        square[i + 4] = hn::ConcatUpperUpper(kFloats, fours[i + 4], fours[i]);
      }
#elif HWY_TARGET != HWY_SCALAR
      // Parting even elements from odd ones rotates the bits of an element's index by one place.
#pragma GCC unroll 4
      for (int64_t turned = 1; turned < kLanes; turned *= 2) {
        Vec parted[kLanes];
#pragma GCC unroll 8
        for (int64_t i = 0; i < kLanes / 2; ++i) {
          parted[i] = hn::ConcatEven(kFloats, square[2 * i + 1], square[2 * i]);
          parted[kLanes / 2 + i] = hn::ConcatOdd(kFloats, square[2 * i + 1], square[2 * i]);
        }
#pragma GCC unroll 16
        for (int64_t i = 0; i < kLanes; ++i) square[i] = parted[i];
      }
#endif
#pragma GCC unroll 16
      for (int64_t i = 0; i < kLanes; ++i) store(square[i], to[col + i] + row);
    }
  }
}

// The gradient of a vector parameter, summed in a fixed order: each part of a Team::split() adds to a row of its own.
class PartialSums {
 public:
  // Kernels that work head by head may run up to a vector past the end.
  PartialSums(Arena& scratch, int64_t parts, int64_t size)
      : rows_(take_matrix(scratch, parts, size + kLine)), size_(size) {}

  float* start(int64_t part) const {
    clear(rows_[part], rows_.cols);
    return rows_[part];
  }

  // Adds the rows up, in place of the first.
  const float* total() const {
    for (int64_t part = 1; part < rows_.rows; ++part) {
      for (int64_t i = 0; i < size_; i += kLanes) add_to(rows_[0] + i, load(rows_[part] + i));
    }
    return rows_[0];
  }

  void finish(const Tensor& gradient) const {
    const float* sums = total();
    for (int64_t i = 0; i < gradient.cols; ++i) gradient.as<float>()[i] += sums[i];
  }

 private:
  Matrix rows_;
  int64_t size_;
};

}  // namespace facet::cpu::HWY_NAMESPACE
