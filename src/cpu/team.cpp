#include "cpu/team.h"

#include <omp.h>

#include <array>
#include <atomic>

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

#include "cpu/sharing.h"
#include "cpu/signal_stack.h"

namespace facet::cpu {
namespace {

#if defined(__x86_64__)
constexpr uint64_t kFlushBits = 0x8040;  // MXCSR's flush-to-zero and denormals-are-zero.
uint64_t float_mode() { return _mm_getcsr(); }
void set_float_mode(uint64_t mode) { _mm_setcsr(static_cast<unsigned>(mode)); }
#elif defined(__aarch64__)
constexpr uint64_t kFlushBits = uint64_t{1} << 24;  // FPCR.FZ
uint64_t float_mode() {
  uint64_t mode = 0;
  asm volatile("mrs %0, fpcr" : "=r"(mode));
  return mode;
}
void set_float_mode(uint64_t mode) { asm volatile("msr fpcr, %0" : : "r"(mode) : "memory"); }
#else
constexpr uint64_t kFlushBits = 0;
uint64_t float_mode() { return 0; }
void set_float_mode(uint64_t /*mode*/) {}
#endif

// Decays and softmax weights reach the denormal range, where one multiplication can take over a hundred cycles.
class FlushDenormals {
 public:
  FlushDenormals() { set_float_mode(before_ | kFlushBits); }
  FlushDenormals(const FlushDenormals&) = delete;
  FlushDenormals& operator=(const FlushDenormals&) = delete;
  ~FlushDenormals() { set_float_mode(before_); }

 private:
  uint64_t before_ = float_mode();
};

// The indices that are left of one thread's share. Both ends are in one word, so that either can be taken at once.
class alignas(64) Remaining {
 public:
  void set(Range range) { ends_ = Ends{static_cast<int32_t>(range.begin), static_cast<int32_t>(range.end)}; }

  // -1 if none is left.
  int64_t take(bool from_front) {
    Ends seen = ends_.load(std::memory_order_relaxed);
    while (seen.begin < seen.end) {
      const Ends rest = from_front ? Ends{seen.begin + 1, seen.end} : Ends{seen.begin, seen.end - 1};
      if (ends_.compare_exchange_weak(seen, rest, std::memory_order_relaxed)) return from_front ? seen.begin : rest.end;
    }
    return -1;
  }

 private:
  struct alignas(8) Ends {
    int32_t begin, end;
  };
  std::atomic<Ends> ends_;
};

}  // namespace

void Team::share_out_erased(int64_t count, const void* task, void (*call)(const void*, int64_t, int)) const {
  constexpr int64_t kMostShares = 256;
  std::array<Remaining, kMostShares> shares;
  const int64_t parts = std::min<int64_t>({size_, count, kMostShares});
  for (int64_t part = 0; part < parts; ++part) shares[part].set(share(count, parts, part));
  run(parts, [&](int64_t part, int thread) {
    for (int64_t other = 0; other < parts; ++other) {
      Remaining& left = shares[(part + other) % parts];
      for (int64_t index = left.take(other == 0); index >= 0; index = left.take(other == 0)) call(task, index, thread);
    }
  });
}

void Team::run_erased(int64_t count, const void* task, void (*call)(const void*, int64_t, int)) const {
  if (count == 1 || size_ == 1) {
    const FlushDenormals flush;
    for (int64_t index = 0; index < count; ++index) call(task, index, 0);
    return;
  }
  CoreSharing::of_this_thread().adapt(size_);
  // Always the whole team: libgomp ends the threads that a smaller one leaves out.
#pragma omp parallel num_threads(size_)
  {
    const FlushDenormals flush;
    ensure_signal_stack();  // OpenMP may have replaced a thread since the last product.
    const int thread = omp_get_thread_num();
    if (count <= size_) {
      // A thread keeps the same rows from one op to the next, and finds them in its own cache.
#pragma omp for schedule(static, 1) nowait
      for (int64_t index = 0; index < count; ++index) call(task, index, thread);
    } else {
#pragma omp for schedule(dynamic) nowait
      for (int64_t index = 0; index < count; ++index) call(task, index, thread);
    }
  }
}

}  // namespace facet::cpu
