#pragma once

#include <string_view>
#include <vector>

#include "cpu/team.h"
#include "facet/ops/dense.h"
#include "facet/ops/device.h"

namespace facet::cpu {

// A Matmul with transpose_b alone and few rows, as in decoding: it reads b once, in place.
struct FewRowsMatmul {
  static constexpr const char* kName = "few_rows_matmul";
  ops::Matmul product;
};

// An fp32 Matmul that is not empty. Only the AVX2 kernels have it: with wider vectors, oneDNN has code for small
// shapes.
struct PackedMatmul {
  static constexpr const char* kName = "packed_matmul";
  ops::Matmul product;
};

// The vector kernels as compiled for one instruction set.
struct KernelSet {
  std::string_view isa;  // avx512, avx2, neon or portable
  void (*define)(Device& device, Team team);
};

// The sets that this processor can run, best first.
std::vector<KernelSet> usable_kernel_sets();

}  // namespace facet::cpu
