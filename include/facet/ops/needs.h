#pragma once

// What one call of an op asks of its kernel, beyond the op's plainest form. A kernel says which of these it honours,
// and a device refuses any other call, when planning too. So no kernel can pass over a field that it does not know.

#include <concepts>
#include <cstdint>

#include "facet/core/tensor.h"

namespace facet::ops {

enum class Needs : uint32_t {
  kNothing = 0,
  kDocuments = 1 << 0,    // Sequences::documents
  kKeyHeads = 1 << 1,     // MixerShape::key_heads
  kValueDim = 1 << 2,     // MixerShape::value_dim
  kWindow = 1 << 3,       // AttentionForward::window
  kHeadDecay = 1 << 4,    // KdaForward with one decay for a whole head
  kPartialRope = 1 << 5,  // Rope::turned
  kActivation = 1 << 6,   // A gate, norm or convolution with another activation than its usual one, or none
};

constexpr Needs operator|(Needs a, Needs b) { return Needs{static_cast<uint32_t>(a) | static_cast<uint32_t>(b)}; }
constexpr Needs needs_if(bool condition, Needs needs) { return condition ? needs : Needs::kNothing; }

// Looks at an op's needs(), and at its members `sequences`, `shape`, `forward` and `step`, where it has them.
template <class Op>
constexpr Needs needs_of(const Op& op) {
  Needs needs = Needs::kNothing;
  if constexpr (std::same_as<Op, Sequences>) needs = needs_if(op.documents != nullptr, Needs::kDocuments);
  if constexpr (requires { requires std::same_as<decltype(op.needs()), Needs>; }) needs = op.needs();
  if constexpr (requires { op.sequences.length; }) needs = needs | needs_of(op.sequences);
  if constexpr (requires { op.shape.sequences; }) needs = needs | needs_of(op.shape);
  if constexpr (requires { op.forward.kName; }) needs = needs | needs_of(op.forward);
  if constexpr (requires { op.step.kName; }) needs = needs | needs_of(op.step);
  return needs;
}

}  // namespace facet::ops
