// Vectors of floats, the functions on them, and rows of fp32 or bf16.

namespace facet::cpu::HWY_NAMESPACE {

namespace hn = hwy::HWY_NAMESPACE;

using FloatTag = hn::ScalableTag<float>;
using Vec = hn::Vec<FloatTag>;
constexpr FloatTag kFloats;
constexpr hn::RebindToSigned<FloatTag> kInts;
constexpr hn::RebindToUnsigned<FloatTag> kWords;
constexpr hn::Rebind<uint16_t, FloatTag> kHalfWords;
constexpr int64_t kLanes = hn::MaxLanes(kFloats);

constexpr float kLog2E = std::numbers::log2e_v<float>;
constexpr float kLn2 = std::numbers::ln2_v<float>;
constexpr float kInfinity = std::numeric_limits<float>::infinity();
// Where a running maximum starts. It is finite, so that its difference from itself is not NaN.
constexpr float kLowest = std::numeric_limits<float>::lowest();

HWY_INLINE Vec splat(float x) { return hn::Set(kFloats, x); }
HWY_INLINE Vec zeros() { return hn::Zero(kFloats); }
HWY_INLINE Vec load(const float* from) { return hn::LoadU(kFloats, from); }
HWY_INLINE void store(Vec x, float* to) { hn::StoreU(x, kFloats, to); }
HWY_INLINE Vec mul_add(Vec a, Vec b, Vec c) { return hn::MulAdd(a, b, c); }
HWY_INLINE void add_to(float* to, Vec x) { store(load(to) + x, to); }
HWY_INLINE void add_product_to(float* to, Vec a, Vec b) { store(mul_add(a, b, load(to)), to); }
// Zero from lane `count` on. It is not negative, and may be past the last.
HWY_INLINE Vec first_lanes(Vec x, int64_t count) {
  return hn::IfThenElseZero(hn::FirstN(kFloats, std::min(count, kLanes)), x);
}
HWY_INLINE float lane_sum(Vec x) { return hn::GetLane(hn::SumOfLanes(kFloats, x)); }
HWY_INLINE float lane_max(Vec x) { return hn::GetLane(hn::MaxOfLanes(kFloats, x)); }

// Adding 1.5 * 2^23 rounds to a whole number and leaves it in the low bits, here with the exponent's bias.
constexpr float kRounder = 12582912.0F + 127.0F;
// The minimax fit of 2^f on [-1/2, 1/2], in relative error, from the highest power down.
constexpr float kExp2Fit[] = {0.00132647273F, 0.00967151305F, 0.0555073375F, 0.240222421F, 0.693146978F, 1.0F};

// 2^x for x <= 127, to about 2e-7. It is exactly 1 at 0, and exactly 0 from -127 down to -infinity.
HWY_INLINE Vec exp2(Vec x) {
  x = hn::Max(splat(-127.0F), x);
  const Vec rounded = x + splat(kRounder);
  const Vec f = x - (rounded - splat(kRounder));
  Vec p = splat(kExp2Fit[0]);
#pragma GCC unroll 5
  for (int term = 1; term < 6; ++term) p = mul_add(p, f, splat(kExp2Fit[term]));
  return p * hn::BitCast(kFloats, hn::ShiftLeft<23>(hn::BitCast(kInts, rounded)));
}

// e^x, saturating at 2^127.
HWY_INLINE Vec exp(Vec x) { return exp2(hn::Min(splat(127.0F), x * splat(kLog2E))); }
HWY_INLINE Vec sigmoid(Vec x) { return splat(1.0F) / (splat(1.0F) + exp(hn::Neg(x))); }
HWY_INLINE float sigmoid(float x) { return 1.0F / (1.0F + std::exp(-x)); }

// The derivative of x sigmoid(x), given s = sigmoid(x).
HWY_INLINE Vec silu_slope(Vec x, Vec s) { return s * mul_add(x, splat(1.0F) - s, splat(1.0F)); }

// max(x, 0) + log(1 + e), where e = exp(-|x|) and log(1 + e) = 2 atanh(e / (2 + e)).
HWY_INLINE Vec softplus(Vec x) {
  const Vec e = exp(hn::Neg(hn::Abs(x)));
  const Vec s = e / (splat(2.0F) + e);
  Vec series = splat(2.0F / 13);
#pragma GCC unroll 6
  for (int power = 11; power > 0; power -= 2) series = mul_add(series, s * s, splat(2.0F / static_cast<float>(power)));
  return mul_add(series, s, hn::Max(zeros(), x));
}

// Part of a row of an fp32 or bf16 tensor, as vectors of floats. Lanes past its end load as zero and are not stored.
// The type is tested at run time: the branch is predicted, and each kernel is compiled once.
class Row {
 public:
  Row(const Tensor& x, int64_t row, int64_t first, int64_t size)
      : data_(x.row_range(row, 1).col_range(first, size).data), size_(size), half_(x.dtype == DType::kBF16) {}
  Row(const Tensor& x, int64_t row) : Row(x, row, 0, x.cols) {}
  Row(const Tensor& x, int64_t row, Range columns) : Row(x, row, columns.begin, columns.size()) {}

  int64_t size() const { return size_; }

  HWY_INLINE Vec load(int64_t at) const {
    if (HWY_UNLIKELY(kLanes > 1 && at + kLanes > size_)) return load_end(*this, at);
    if (!half_) return hn::LoadU(kFloats, static_cast<const float*>(data_) + at);
    const auto halves = hn::LoadU(kHalfWords, static_cast<const uint16_t*>(data_) + at);
    return hn::BitCast(kFloats, hn::ShiftLeft<16>(hn::PromoteTo(kWords, halves)));
  }

  // As load(), with `fill` past the end.
  HWY_INLINE Vec load_or(int64_t at, float fill) const {
    if (HWY_LIKELY(at + kLanes <= size_)) return load(at);
    return hn::IfThenElse(hn::FirstN(kFloats, size_ - at), load(at), splat(fill));
  }

  HWY_INLINE void store(Vec x, int64_t at) const {
    if (HWY_UNLIKELY(kLanes > 1 && at + kLanes > size_)) return store_end(*this, x, at);
    if (!half_) return hn::StoreU(x, kFloats, static_cast<float*>(data_) + at);
    // To nearest, ties to even, as to_bfloat16() does.
    const auto bits = hn::BitCast(kWords, hn::IfThenElse(hn::IsNaN(x), splat(std::nanf("")), x));
    const auto odd = hn::And(hn::ShiftRight<16>(bits), hn::Set(kWords, 1));
    const auto rounded = hn::ShiftRight<16>(bits + odd + hn::Set(kWords, 0x7fff));
    hn::StoreU(hn::DemoteTo(kHalfWords, hn::BitCast(kInts, rounded)), kHalfWords, static_cast<uint16_t*>(data_) + at);
  }

  float get(int64_t at) const {
    return half_ ? to_float({static_cast<const uint16_t*>(data_)[at]}) : static_cast<const float*>(data_)[at];
  }

  void set(int64_t at, float x) const {
    if (half_) {
      static_cast<uint16_t*>(data_)[at] = to_bfloat16(x).bits;
    } else {
      static_cast<float*>(data_)[at] = x;
    }
  }

 private:
  // By value, so that a row's fields can stay in registers.
  static HWY_NOINLINE Vec load_end(Row row, int64_t at) {
    float lanes[kLanes] = {};
    for (int64_t i = 0; i < std::min(kLanes, row.size_ - at); ++i) lanes[i] = row.get(at + i);
    return hn::LoadU(kFloats, lanes);
  }

  static HWY_NOINLINE void store_end(Row row, Vec x, int64_t at) {
    float lanes[kLanes];
    hn::StoreU(x, kFloats, lanes);
    for (int64_t i = 0; i < std::min(kLanes, row.size_ - at); ++i) row.set(at + i, lanes[i]);
  }

  void* data_;
  int64_t size_;
  bool half_;
};

// As Row, for fp32 and whole vectors, with nothing to test. That counts where rows are short or the work is light.
class PlainRow {
 public:
  PlainRow(const Tensor& x, int64_t row, int64_t first, int64_t size)
      : data_(x ? x.as<float>() + row * x.stride + first : nullptr), size_(size) {}
  PlainRow(const Tensor& x, int64_t row) : PlainRow(x, row, 0, x.cols) {}
  PlainRow(const Tensor& x, int64_t row, Range columns) : PlainRow(x, row, columns.begin, columns.size()) {}

  int64_t size() const { return size_; }
  HWY_INLINE Vec load(int64_t at) const { return hn::LoadU(kFloats, data_ + at); }
  HWY_INLINE Vec load_or(int64_t at, float /*fill*/) const { return load(at); }
  HWY_INLINE void store(Vec x, int64_t at) const { hn::StoreU(x, kFloats, data_ + at); }
  float get(int64_t at) const { return data_[at]; }
  void set(int64_t at, float x) const { data_[at] = x; }

 private:
  float* data_;
  int64_t size_;
};

// Whether PlainRow serves for runs of `size` in each of the tensors that are given.
template <class... Tensors>
bool are_plain(int64_t size, const Tensors&... tensors) {
  return size % kLanes == 0 && ((!tensors || tensors.dtype == DType::kF32) && ...);
}

// Floats that need not end on a whole vector.
inline Row as_row(float* x, int64_t size) { return {Tensor{x, DType::kF32, 1, size, size}, 0}; }

// Summed in runs, so that narrow vectors round no worse than wide ones.
template <class R>
HWY_INLINE float dot(R a, R b) {
  constexpr int64_t kRun = 16 * kLanes;
  Vec total = zeros();
  for (int64_t first = 0; first < a.size(); first += kRun) {
    Vec run = zeros();
    for (int64_t i = first; i < std::min(a.size(), first + kRun); i += kLanes) run = mul_add(a.load(i), b.load(i), run);
    total += run;
  }
  return lane_sum(total);
}

// to = scale * from. A plain pointer is to working memory, which is padded to whole vectors.
inline void copy(Row from, float* to, float scale = 1) {
  for (int64_t i = 0; i < from.size(); i += kLanes) store(from.load(i) * splat(scale), to + i);
}

inline void copy(const float* from, Row to, float scale = 1) {
  for (int64_t i = 0; i < to.size(); i += kLanes) to.store(load(from + i) * splat(scale), i);
}

inline void copy(Row from, Row to, float scale = 1) {
  for (int64_t i = 0; i < to.size(); i += kLanes) to.store(from.load(i) * splat(scale), i);
}

}  // namespace facet::cpu::HWY_NAMESPACE
