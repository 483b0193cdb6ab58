// Highway includes this file once for each instruction set, and with it everything in kernels/.

#include "cpu/kernels.h"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>
#include <numbers>
#include <numeric>
#include <utility>

#include "cpu/decayed_sum_chunks.h"
#include "cpu/internal/flops.h"
#include "cpu/kda_chunks.h"
#include "cpu/linsimp_blocks.h"
#include "facet/ops/decayed_sum.h"
#include "facet/ops/decode.h"
#include "facet/ops/norms.h"
#include "facet/ops/streams.h"
#include "ops/internal/documents.h"
#include "ops/internal/muon.h"
#include "ops/internal/parts.h"

// Each target costs build time. These have vectors of a size known when compiling, which the register tiles need.
#undef HWY_DISABLED_TARGETS
#define HWY_DISABLED_TARGETS (~(HWY_AVX3 | HWY_AVX2 | HWY_NEON | HWY_EMU128 | HWY_SCALAR))
#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "cpu/kernels.cpp"
#include <hwy/cache_control.h>
#include <hwy/foreach_target.h>
#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();

// These have no include guards, and each may use those above it.
// clang-format off
#include "cpu/kernels/simd-inl.h"
#include "cpu/kernels/matrix-inl.h"
#include "cpu/kernels/product-inl.h"
#if HWY_TARGET == HWY_AVX2
#include "cpu/kernels/packed_product-inl.h"
#endif
#include "cpu/kernels/dense-inl.h"
#include "cpu/kernels/muon-inl.h"
#include "cpu/kernels/few_rows-inl.h"
#include "cpu/kernels/norms-inl.h"
#include "cpu/kernels/streams-inl.h"
#include "cpu/kernels/abreast-inl.h"
#include "cpu/kernels/lookahead-inl.h"
#include "cpu/kernels/short_conv-inl.h"
#include "cpu/kernels/pointwise-inl.h"
#include "cpu/kernels/filter-inl.h"
#include "cpu/kernels/kda_gates-inl.h"
#include "cpu/kernels/segments-inl.h"
#include "cpu/kernels/flash-inl.h"
#include "cpu/kernels/attention-inl.h"
#include "cpu/kernels/winsimp-inl.h"
#include "cpu/kernels/fused_product-inl.h"
#include "cpu/kernels/linsimp_forward-inl.h"
#include "cpu/kernels/linsimp_backward-inl.h"
#include "cpu/kernels/kda_chunk-inl.h"
#include "cpu/kernels/kda_forward-inl.h"
#include "cpu/kernels/kda_gradients-inl.h"
#include "cpu/kernels/kda_backward-inl.h"
#include "cpu/kernels/decayed_sum_forward-inl.h"
#include "cpu/kernels/decayed_sum_backward-inl.h"
#include "cpu/kernels/decode-inl.h"
// clang-format on

HWY_AFTER_NAMESPACE();

namespace facet::cpu::HWY_NAMESPACE {
namespace {

template <class Op>
void define(Device& device, Team team, void (*kernel)(const Op&, Team)) {
  device.define<Op>([=](const Op& op) { kernel(op, team); });
}

template <class Op>
void define(Device& device, Team team, void (*kernel)(const Op&, Team, Arena&)) {
  device.define<Op>([=](const Op& op, Arena& scratch) { kernel(op, team, scratch); });
}

template <class... Kernels>
void define_each(Device& device, Team team, Kernels... kernels) {
  (define(device, team, kernels), ...);
}

void declare_needs(Device& device) {
  using enum ops::Needs;
  device.honour<ops::GatedNormForward, ops::GatedNormBackward, ops::SwigluForward, ops::SwigluBackward>(kActivation);
  device.honour<ops::ShortConvForward, ops::ShortConvBackward>(kDocuments | kActivation);
  device.honour<ops::FilterForward, ops::FilterBackward, ops::Shift, ops::ScanForward, ops::ScanBackward>(kDocuments);
  device.honour<ops::FindDocuments>(kDocuments);
  device.honour<ops::Rope>(kDocuments | kPartialRope);
  device.honour<ops::AttentionForward, ops::AttentionBackward, ops::KdaForward, ops::KdaBackward, ops::LinSimpForward,
                ops::LinSimpBackward, ops::WinSimpForward, ops::WinSimpBackward>(kDocuments);
  device.honour<ops::AttentionForward, ops::AttentionBackward, ops::AttentionDecode>(kKeyHeads | kWindow);
  device.honour<ops::KdaForward, ops::KdaBackward, ops::KdaDecode>(kKeyHeads | kValueDim | kHeadDecay);
  device.honour<ops::DecayedSumForward, ops::DecayedSumBackward>(kDocuments | kKeyHeads | kValueDim | kHeadDecay);
  device.honour<ops::DecayedSumDecode>(kKeyHeads | kValueDim | kHeadDecay);
}

[[maybe_unused]] void define_kernels(Device& device, Team team) {
  define_each(device, team, zero, blend, sum, embed_forward, embed_backward, cross_entropy, adamw, few_rows_matmul);
#if HWY_TARGET == HWY_AVX2
  define(device, team, packed::matmul);
#endif
  define_each(device, team, muon_momentum, muon_normalize, muon_update);
  define_each(device, team, rms_norm_forward, rms_norm_backward, l2_norm_forward, l2_norm_backward, gated_norm_forward,
              gated_norm_backward);
  define_each(device, team, swiglu_forward, swiglu_backward, rope, short_conv_forward, short_conv_backward,
              kda_gates_forward, kda_gates_backward, find_documents);
  define_each(device, team, pointwise_forward, pointwise_backward, group_norm_forward, group_norm_backward,
              filter_forward, filter_backward, shift, scan_forward, scan_backward);
  define_each(device, team, attention_forward, attention_backward, winsimp_forward, winsimp_backward, linsimp_forward,
              linsimp_backward, kda_forward, kda_backward);
  define_each(device, team, attention_decode, winsimp_decode, linsimp_decode, kda_decode);
  define_each(device, team, decayed_sum_forward, decayed_sum_backward, decayed_sum_decode);
  device.define_saved_bytes<ops::AttentionForward>(normaliser_bytes<ops::AttentionForward>);
  device.define_saved_bytes<ops::WinSimpForward>(winsimp_saved_bytes);
  device.define_saved_bytes<ops::LinSimpForward>(linsimp_saved_bytes);
  device.define_saved_bytes<ops::KdaForward>(kda_saved_bytes);
  device.define_saved_bytes<ops::DecayedSumForward>(decayed_sum_saved_bytes);
  define_flops(device);
  declare_needs(device);
}

}  // namespace
}  // namespace facet::cpu::HWY_NAMESPACE

#if HWY_ONCE
namespace facet::cpu {

std::vector<KernelSet> usable_kernel_sets() {
  std::vector<KernelSet> sets;
  [[maybe_unused]] const int64_t supported = hwy::SupportedTargets();
#if HWY_TARGETS & HWY_AVX3
  if ((supported & HWY_AVX3) != 0) sets.push_back({"avx512", N_AVX3::define_kernels});
#endif
#if HWY_TARGETS & HWY_AVX2
  if ((supported & HWY_AVX2) != 0) sets.push_back({"avx2", N_AVX2::define_kernels});
#endif
#if HWY_TARGETS & HWY_NEON
  if ((supported & HWY_NEON) != 0) sets.push_back({"neon", N_NEON::define_kernels});
#endif
#if HWY_STATIC_TARGET & (HWY_EMU128 | HWY_SCALAR)
  sets.push_back({"portable", HWY_STATIC_DISPATCH(define_kernels)});
#endif
  return sets;
}

}  // namespace facet::cpu
#endif
