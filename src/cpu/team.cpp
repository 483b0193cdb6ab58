#include "cpu/team.h"

#include <omp.h>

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

}  // namespace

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
