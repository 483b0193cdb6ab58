#pragma once

#include "facet/core/tensor.h"

namespace facet::cuda {

// Sequences::document_of, for kernels. Without documents it reads no memory.
__device__ __forceinline__ DocumentSpan document_of(const Sequences& sequences, int64_t row) {
  if (sequences.documents == nullptr) return {0, static_cast<int32_t>(sequences.length)};
  return sequences.documents[row];
}

// How many rows of its document come before a row.
__device__ __forceinline__ int64_t position_in_document(const Sequences& sequences, int64_t row) {
  return row % sequences.length - document_of(sequences, row).begin;
}

}  // namespace facet::cuda
