// Several vectors through one function, step by step. An exponential is a chain of a dozen dependent instructions, and
// a processor does not look far enough ahead to overlap enough of them by itself.

namespace facet::cpu::HWY_NAMESPACE {

constexpr int kAbreast = 4;
using Vecs = Vec[kAbreast];

// Calls body(r) for each r below kAbreast, unrolled.
template <class Body>
HWY_INLINE __attribute__((flatten)) void abreast(const Body& body) {
#pragma GCC unroll 4
  for (int r = 0; r < kAbreast; ++r) body(r);
}

// exp2() in place.
HWY_INLINE void exp2_each(Vecs& x) {
  Vecs rounded, p;
  abreast([&](int r) { x[r] = hn::Max(splat(-127.0F), x[r]); });
  abreast([&](int r) { rounded[r] = x[r] + splat(kRounder); });
  abreast([&](int r) { x[r] -= rounded[r] - splat(kRounder); });
  abreast([&](int r) { p[r] = splat(kExp2Fit[0]); });
#pragma GCC unroll 5
  for (int term = 1; term < 6; ++term) abreast([&](int r) { p[r] = mul_add(p[r], x[r], splat(kExp2Fit[term])); });
  abreast([&](int r) { x[r] = p[r] * hn::BitCast(kFloats, hn::ShiftLeft<23>(hn::BitCast(kInts, rounded[r]))); });
}

// s = sigmoid(x).
HWY_INLINE void sigmoid_each(const Vecs& x, Vecs& s) {
  abreast([&](int r) { s[r] = hn::Min(splat(127.0F), x[r] * splat(-kLog2E)); });
  exp2_each(s);
  abreast([&](int r) { s[r] = splat(1.0F) / (splat(1.0F) + s[r]); });
}

// y = softplus(x), and e = exp(-|x|).
HWY_INLINE void softplus_each(const Vecs& x, Vecs& y, Vecs& e) {
  Vecs s;
  abreast([&](int r) { e[r] = hn::Abs(x[r]) * splat(-kLog2E); });
  exp2_each(e);
  abreast([&](int r) { s[r] = e[r] / (splat(2.0F) + e[r]); });
  abreast([&](int r) { y[r] = splat(2.0F / 13); });
#pragma GCC unroll 6
  for (int power = 11; power > 0; power -= 2)
    abreast([&](int r) { y[r] = mul_add(y[r], s[r] * s[r], splat(2.0F / static_cast<float>(power))); });
  abreast([&](int r) { y[r] = mul_add(y[r], s[r], hn::Max(zeros(), x[r])); });
}

}  // namespace facet::cpu::HWY_NAMESPACE
