#pragma once

#include <algorithm>
#include <cstdint>

#include "facet/core/arena.h"

namespace facet::cpu {

// The positions begin <= i < end.
struct Range {
  int64_t begin = 0;
  int64_t end = 0;

  int64_t size() const { return end - begin; }
};

// One of `parts` nearly equal pieces of [0, total).
inline Range share(int64_t total, int64_t parts, int64_t part) {
  return {total * part / parts, total * (part + 1) / parts};
}

// The threads of a device.
class Team {
 public:
  explicit Team(int size) : size_(size) {}

  int size() const { return size_; }

  // Calls task(index, thread) for each index below `count`, starting them in order, with denormals flushed to zero.
  // Any thread may get any index, so `thread` may choose working memory but never where a sum is kept.
  template <class Task>
  void run(int64_t count, const Task& task) const {
    run_erased(count, &task, [](const void* erased, int64_t index, int thread) {
      (*static_cast<const Task*>(erased))(index, thread);
    });
  }

  // As run(), but each thread starts on the share of the indices that split() would give it, whose rows are in its own
  // cache, and then helps the others from the far ends of theirs.
  template <class Task>
  void share_out(int64_t count, const Task& task) const {
    share_out_erased(count, &task, [](const void* erased, int64_t index, int thread) {
      (*static_cast<const Task*>(erased))(index, thread);
    });
  }

  // How many pieces to cut light work into: one for each thread, unless waking a thread would cost more than its piece.
  int64_t parts(int64_t rows, int64_t cols) const {
    constexpr int64_t kLeastElements = 8192;
    return std::max<int64_t>(1, std::min<int64_t>({size_, rows, rows * cols / kLeastElements}));
  }

  // Calls body(rows, part) for each of those pieces. They depend only on the shape and the size of the team.
  template <class Body>
  void split(int64_t rows, int64_t cols, const Body& body) const {
    const int64_t count = parts(rows, cols);
    run(count, [&](int64_t part, int) { body(share(rows, count, part), part); });
  }

  // Calls body(row, columns) on runs that cover a matrix, which may be one very long row.
  template <class Body>
  void cover(int64_t rows, int64_t cols, const Body& body) const {
    constexpr int64_t kRun = 16384;
    const int64_t runs = ceil_div(cols, kRun);
    split(rows * runs, std::min(cols, kRun), [&](Range pieces, int64_t) {
      for (int64_t piece = pieces.begin; piece < pieces.end; ++piece) {
        const int64_t row = runs == 1 ? piece : piece / runs, first = (piece - row * runs) * kRun;
        body(row, Range{first, std::min(cols, first + kRun)});
      }
    });
  }

 private:
  void run_erased(int64_t count, const void* task, void (*call)(const void*, int64_t, int)) const;
  void share_out_erased(int64_t count, const void* task, void (*call)(const void*, int64_t, int)) const;

  int size_;
};

// `count` copies of a struct of buffers, which Buffers(arena, shape) lays out. It keeps none of them on the heap.
template <class Buffers, class Shape>
class Copies {
 public:
  Copies(Arena& arena, int64_t count, const Shape& shape) : shape_(shape) {
    Arena plan = Arena::for_planning();
    [[maybe_unused]] const Buffers measured(plan, shape);
    memory_ = arena.take(DType::kByte, count, plan.peak());
  }

  Buffers operator[](int64_t index) const {
    Arena own(memory_.row<std::byte>(index), memory_.cols);
    return Buffers(own, shape_);
  }

 private:
  Shape shape_;
  Tensor memory_;
};

}  // namespace facet::cpu
