// bench_peak
// Prints, as JSON, the fp32 multiply-add rate of all threads: the limit of any product. It honours FACET_CPU_ISA=avx2.

#include <omp.h>

#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <string_view>

namespace {

constexpr int kChains = 12;  // Enough independent sums to hide the latency.
constexpr int64_t kRounds = 200'000'000;
volatile float seed = 0.5F;

// Returns the FLOPs that it did.
template <class Vector>
[[gnu::always_inline]] inline double multiply_and_add() {
  const Vector factor = Vector{} + seed, term = Vector{} + seed;
  Vector sums[kChains];
#pragma GCC unroll 12
  for (Vector& sum : sums) sum = Vector{} + seed;
  for (int64_t round = 0; round < kRounds; ++round) {
#pragma GCC unroll 12
    for (Vector& sum : sums) sum = sum * factor + term;
  }
  Vector total{};
#pragma GCC unroll 12
  for (const Vector& sum : sums) total += sum;
  [[maybe_unused]] const volatile Vector kept = total;
  return 2.0 * sizeof(Vector) / sizeof(float) * kChains * kRounds;
}

using Four = float __attribute__((vector_size(16)));

#if defined(__x86_64__)
using Eight = float __attribute__((vector_size(32)));
using Sixteen = float __attribute__((vector_size(64)));
[[gnu::target("avx2,fma")]] double with_avx2() { return multiply_and_add<Eight>(); }
[[gnu::target("avx512f")]] double with_avx512() { return multiply_and_add<Sixteen>(); }
#endif

double with_widest_vectors() {
#if defined(__x86_64__)
  const char* forced = std::getenv("FACET_CPU_ISA");
  if (__builtin_cpu_supports("avx512f") && (forced == nullptr || std::string_view(forced) != "avx2")) {
    return with_avx512();
  }
  if (__builtin_cpu_supports("avx2")) return with_avx2();
#endif
  return multiply_and_add<Four>();
}

}  // namespace

int main() {
  const double start = omp_get_wtime();
  double flops = 0;
#pragma omp parallel reduction(+ : flops)
  flops += with_widest_vectors();
  const double seconds = omp_get_wtime() - start;
  std::printf("{\"seconds\": %g, \"gflops\": %g}\n", seconds, flops / seconds / 1e9);
}
