#include "cpu/signal_stack.h"

#include <csignal>
#include <vector>

namespace facet::cpu {
namespace {

class SignalStack {
 public:
  SignalStack() {
    stack_t stack{};
    if (sigaltstack(nullptr, &stack) != 0 || (stack.ss_flags & SS_DISABLE) == 0) return;
    memory_.resize(kBytes);
    stack.ss_sp = memory_.data();
    stack.ss_size = memory_.size();
    stack.ss_flags = 0;
    sigaltstack(&stack, nullptr);
  }
  SignalStack(const SignalStack&) = delete;
  SignalStack& operator=(const SignalStack&) = delete;
  ~SignalStack() {
    stack_t none{};
    none.ss_flags = SS_DISABLE;
    if (!memory_.empty()) sigaltstack(&none, nullptr);
  }

 private:
  static constexpr size_t kBytes = 64 << 10;  // Several nested frames, even with AMX's registers in each.
  std::vector<char> memory_;
};

}  // namespace

void ensure_signal_stack() { thread_local const SignalStack stack; }

}  // namespace facet::cpu
