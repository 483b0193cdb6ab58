#include "facet/ops/trial.h"

#include <algorithm>
#include <cmath>
#include <cstring>

#include "facet/core/error.h"
#include "facet/ops/host_device.h"

namespace facet {
namespace {

// Two right answers can round to neighbouring bf16 values, which differ by up to 2^-7 of their size. Few do.
constexpr double kBFloat16Room = 0x1p-8;

// Calls copy(piece, its first row) on contiguous pieces that cover a tensor.
template <class Copy>
void for_each_piece(const Tensor& tensor, Copy copy) {
  const int64_t step = tensor.contiguous() ? tensor.rows : 1;
  for (int64_t row = 0; row < tensor.rows; row += step) copy(tensor.row_range(row, step), row);
}

}  // namespace

Trial::Fill Trial::normal(float mean, float spread) {
  return [=](const RandomStream& random, int64_t row, std::span<float> values) {
    for (size_t c = 0; c < values.size(); ++c) values[c] = mean + spread * random.normal(row * values.size() + c);
  };
}

void* Trial::scratch(int64_t bytes) {
  void* memory = memory_.emplace_back(device_.allocate(std::max<int64_t>(bytes, 1))).get();
  // Fresh pages are zero, which would hide a read of uninitialised memory. These bytes are NaN in either type.
  if (dynamic_cast<HostDevice*>(&device_) != nullptr) std::memset(memory, 0xff, bytes);
  return memory;
}

Trial::Placed Trial::place(DType dtype, int64_t rows, int64_t cols) {
  const int64_t lead = layout == RowLayout::kMisaligned ? 1 : 0;
  const int64_t width = layout == RowLayout::kMisaligned ? (cols + 2) | 1 : cols + 16;
  Tensor padded{nullptr, dtype, rows, width, width};
  if (layout == RowLayout::kFarApart) {
    constexpr int64_t kRowBytes = int64_t{132} << 20;
    if (rows > kFarApartRows) throw Error("a far-apart tensor has at most {} rows", kFarApartRows);
    if (!far_apart_) {
      void* memory = memory_.emplace_back(device_.allocate(kFarApartRows * kRowBytes)).get();
      far_apart_ = {memory, DType::kByte, kFarApartRows, kRowBytes, kRowBytes};
    }
    const int64_t taken = round_up(width * size_of(dtype), Arena::kAlignment);
    padded.data = far_apart_.data;
    padded.stride = kRowBytes / size_of(dtype);
    far_apart_ = far_apart_.col_range(taken, far_apart_.cols - taken);
  } else {
    padded.data = scratch(padded.bytes());
  }
  return {padded.col_range(lead, cols), padded, lead};
}

Tensor Trial::fill(const std::string& name, const Placed& placed, const Fill& values) {
  const RandomStream random(0, name);
  const int64_t width = placed.padded.cols;
  std::vector<float> host(placed.padded.size(), NAN);
  for (int64_t row = 0; values && row < placed.view.rows; ++row) {
    values(random, row, std::span(host).subspan(row * width + placed.lead, placed.view.cols));
  }
  for_each_piece(placed.padded, [&](const Tensor& piece, int64_t row) {
    upload_floats(device_, std::span(host).subspan(row * width, piece.size()), piece);
  });
  return placed_.emplace_back(placed).view;
}

Tensor Trial::input(const std::string& name, DType dtype, int64_t rows, int64_t cols, const Fill& values) {
  return fill(name, place(dtype, rows, cols), values);
}

Tensor Trial::output(const std::string& name, DType dtype, int64_t rows, int64_t cols) {
  return checked(name, input(name, dtype, rows, cols, nullptr));
}

Tensor Trial::parameter(const std::string& name, int64_t rows, int64_t cols, const Fill& values) {
  const Tensor tensor{scratch(rows * cols * 4), DType::kF32, rows, cols, cols};
  return fill(name, {tensor, tensor}, values);
}

Tensor Trial::gradient(const std::string& name, const Tensor& of) {
  return of ? checked(name, parameter(name, of.rows, of.cols)) : Tensor{};
}

Tensor Trial::tokens(const std::vector<int32_t>& ids) {
  const Tensor tensor{scratch(std::ssize(ids) * 4), DType::kI32, std::ssize(ids), 1, 1};
  device_.upload(ids.data(), tensor);
  return tensor;
}

Sequences Trial::documents(Sequences sequences, const std::vector<int64_t>& starts) {
  std::vector<int32_t> spans;
  for (int64_t row = 0; row < sequences.tokens(); ++row) {
    const int64_t first = row - row % sequences.length;
    const auto next = std::ranges::upper_bound(starts, row);
    spans.push_back(static_cast<int32_t>(next == starts.begin() ? 0 : std::max<int64_t>(next[-1] - first, 0)));
    spans.push_back(
        static_cast<int32_t>(next == starts.end() ? sequences.length : std::min(*next - first, sequences.length)));
  }
  sequences.documents = tokens(spans).as<DocumentSpan>();
  return sequences;
}

Tensor Trial::checked(const std::string& name, const Tensor& tensor) {
  outputs_.push_back({name, tensor, std::max(tolerance, tensor.dtype == DType::kBF16 ? kBFloat16Room : 0)});
  return tensor;
}

void Trial::expect_same_bits(const Tensor& a, const Tensor& b, int64_t rows) { expect_same_bits(a, b, rows, 0); }

void Trial::expect_same_bits(const Tensor& a, const Tensor& b, int64_t rows, int64_t first_row) {
  same_bits_.push_back({a, b, rows, first_row});
}

Trial::Result Trial::read(const Tensor& view) {
  Result result{.cols = view.cols};
  if (view.dtype == DType::kI32) {
    std::vector<int32_t> ids(view.size());
    device_.download(view, ids.data());
    result.values.assign(ids.begin(), ids.end());
    return result;
  }
  const auto placed = std::ranges::find(placed_, view.data, [](const Placed& p) { return p.view.data; });
  if (placed == placed_.end()) throw Error("a trial can only check a whole tensor that it made");
  for_each_piece(placed->padded, [&](const Tensor& piece, int64_t) {
    const std::vector<float> host = download_floats(device_, piece);
    for (int64_t i = 0; i < piece.size(); ++i) {
      if (const int64_t column = i % piece.cols - placed->lead; column >= 0 && column < view.cols) {
        result.values.push_back(host[i]);
      } else if (!std::isnan(host[i])) {
        result.sound = false;
      }
    }
  });
  return result;
}

std::vector<Trial::Result> Trial::results() {
  std::vector<Result> results;
  for (const Output& output : outputs_) {
    Result& result = results.emplace_back(read(output.view));
    result.name = output.name + (result.sound ? "" : " (written past a row)");
    result.tolerance = output.tolerance;
  }
  for (const auto& [a, b, rows, first_row] : same_bits_) {
    const int64_t skipped = first_row * a.cols;
    const bool same = std::memcmp(read(a).values.data() + skipped, read(b).values.data() + skipped,
                                  rows * a.cols * sizeof(float)) == 0;
    results.push_back({.name = "bits that must agree", .tolerance = tolerance, .sound = same});
  }
  return results;
}

}  // namespace facet
