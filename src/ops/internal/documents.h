#pragma once

#include "facet/core/tensor.h"
#include "facet/ops/needs.h"

namespace facet::ops {

// What Sequences::documents points to. A document starts at position 0 of each sequence, and at each `start_token`.
struct FindDocuments {
  static constexpr const char* kName = "find_documents";
  Tensor tokens;  // int32 [N, 1], contiguous
  Tensor spans;   // int32 [N, 2], contiguous: a DocumentSpan for each token
  int64_t length = 0;
  int32_t start_token = 0;

  static Needs needs() { return Needs::kDocuments; }
};

}  // namespace facet::ops
