#pragma once

#include <cstddef>
#include <cstdint>

#include "facet/core/dtype.h"

namespace facet {

constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
constexpr int64_t round_up(int64_t a, int64_t multiple) { return ceil_div(a, multiple) * multiple; }

// A row-major matrix in a device's memory, which only that device's kernels may dereference. It owns nothing.
//
// Two dimensions are enough: activations are [tokens, heads * head_dim], and the row stride lets each stream of a
// fused projection be a range of columns. A default Tensor is absent, which is how an op's optional arguments are
// left out.
struct Tensor {
  void* data = nullptr;
  DType dtype = DType::kF32;
  int64_t rows = 0;
  int64_t cols = 0;
  int64_t stride = 0;  // Elements from one row to the next.

  explicit operator bool() const { return data != nullptr; }
  int64_t size() const { return rows * cols; }
  int64_t bytes() const { return size() * size_of(dtype); }
  bool contiguous() const { return rows <= 1 || stride == cols; }

  template <class T>
  T* as() const {
    return static_cast<T*>(data);
  }
  template <class T>
  T* row(int64_t index) const {
    return as<T>() + index * stride;
  }

  // Slices of an absent tensor are absent.
  Tensor row_range(int64_t first, int64_t count) const { return {at(first * stride), dtype, count, cols, stride}; }
  Tensor col_range(int64_t first, int64_t count) const { return {at(first), dtype, rows, count, stride}; }

  // The same elements in another shape. The tensor must be contiguous.
  Tensor reshaped(int64_t new_rows, int64_t new_cols) const { return {data, dtype, new_rows, new_cols, new_cols}; }
  Tensor flat() const { return reshaped(1, size()); }

 private:
  void* at(int64_t offset) const { return data == nullptr ? nullptr : as<std::byte>() + offset * size_of(dtype); }
};

// The positions begin <= t < end of a sequence that make up one document.
struct alignas(8) DocumentSpan {
  int32_t begin = 0;
  int32_t end = 0;
};

// How the rows of an activation divide into sequences: row b * length + t is position t of sequence b.
struct Sequences {
  int64_t count = 0;
  int64_t length = 0;
  // Optional, in the device's memory: for each row, the document that it lies in. An op then treats each document as
  // a sequence of its own, and a forward op's output keeps its bits when other documents change to other finite values.
  const DocumentSpan* documents = nullptr;

  int64_t tokens() const { return count * length; }

  // For kernels on the host. Without documents, it is the whole sequence.
  DocumentSpan document_of(int64_t row) const {
    return documents != nullptr ? documents[row] : DocumentSpan{0, static_cast<int32_t>(length)};
  }
};

}  // namespace facet
