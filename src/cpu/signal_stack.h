#pragma once

namespace facet::cpu {

// Gives this thread a stack for the signal handlers that ask for one (SA_ONSTACK), unless it has one.
// oneDNN's AVX products point the stack pointer at a buffer on the heap, so a handler that ran on the thread's own
// stack then would overwrite whatever lies below that buffer.
void ensure_signal_stack();

}  // namespace facet::cpu
