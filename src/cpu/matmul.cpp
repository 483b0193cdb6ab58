#include "cpu/matmul.h"

#include <omp.h>

#include <array>
#include <atomic>
#include <map>
#include <memory>
#include <oneapi/dnnl/dnnl.hpp>

#include "cpu/kernels.h"
#include "cpu/signal_stack.h"
#include "facet/core/error.h"

namespace facet::cpu {
namespace {

// Up to here a product is bound by reading b, and oneDNN's repacking of b would only add to that.
constexpr int64_t kFewRows = 8;
// Scoring meets a new shape with every batch, so the cache of primitives needs a bound.
constexpr size_t kMostPrimitives = 1024;

// On x86 the matmul primitive does not block its operands for the cache, and from about this many multiply-adds
// oneDNN's sgemm, which does, is up to a quarter faster. It keeps its packing buffers outside the arena.
constexpr double kLargeProduct = 2e9;
#if defined(__x86_64__)
constexpr bool kHasTunedSgemm = true;
#else
constexpr bool kHasTunedSgemm = false;
#endif

bool is_large(const ops::Matmul& op) { return op.flops() / 2 >= kLargeProduct; }

// Facet's own product packs the whole depth of some columns of b, which must fit in a cache and meet enough rows.
constexpr int64_t kMostPackedDepth = 8192, kLeastPackedRows = 48, kLeastPackedCols = 16;

// oneDNN takes its thread count from OpenMP, both when it plans a primitive and when it runs one.
class ThreadCount {
 public:
  explicit ThreadCount(int threads) { omp_set_num_threads(threads); }
  ThreadCount(const ThreadCount&) = delete;
  ThreadCount& operator=(const ThreadCount&) = delete;
  ~ThreadCount() { omp_set_num_threads(before_); }

 private:
  int before_ = omp_get_max_threads();
};

int64_t row_stride(const Tensor& x) { return x.contiguous() ? x.cols : x.stride; }

dnnl::memory::desc describe(const Tensor& x, bool transposed) {
  const auto type = x.dtype == DType::kBF16 ? dnnl::memory::data_type::bf16 : dnnl::memory::data_type::f32;
  const int64_t stride = row_stride(x);
  if (transposed) return {{x.cols, x.rows}, type, dnnl::memory::dims{1, stride}};
  return {{x.rows, x.cols}, type, dnnl::memory::dims{stride, 1}};
}

// oneDNN's product for one combination of shapes, strides and types.
class Primitive {
 public:
  Primitive(const ops::Matmul& op, const dnnl::engine& engine) {
    dnnl::primitive_attr attributes;
    attributes.set_scratchpad_mode(dnnl::scratchpad_mode::user);
    if (op.accumulate) {
      dnnl::post_ops add;
      add.append_sum();
      attributes.set_post_ops(add);
    }
    const auto a = describe(op.a, op.transpose_a);
    const auto b = describe(op.b, op.transpose_b);
    const auto c = describe(op.c, false);
#if DNNL_VERSION_MAJOR >= 3
    plan_ = dnnl::matmul::primitive_desc(engine, a, b, c, attributes);
#else
    plan_ = dnnl::matmul::primitive_desc(dnnl::matmul::desc(a, b, c), attributes, engine);
#endif
    const auto unbound = [&](const dnnl::memory::desc& layout) { return dnnl::memory(layout, engine, nullptr); };
    memories_ = {unbound(a), unbound(b), unbound(c), unbound(plan_.scratchpad_desc())};
    scratch_bytes_ = static_cast<int64_t>(plan_.scratchpad_desc().get_size());
  }

  void run(const ops::Matmul& op, const dnnl::stream& stream, Arena& scratch) {
    const std::array<void*, 4> data = {op.a.data, op.b.data, op.c.data, scratch.take_bytes(scratch_bytes_)};
    if (scratch.planning()) return;
    if (!code_) code_ = dnnl::matmul(plan_);
    constexpr std::array kRoles = {DNNL_ARG_SRC, DNNL_ARG_WEIGHTS, DNNL_ARG_DST, DNNL_ARG_SCRATCHPAD};
    std::array<dnnl_exec_arg_t, 4> arguments{};
    for (size_t i = 0; i < arguments.size(); ++i) {
      memories_[i].set_data_handle(data[i]);
      arguments[i] = {kRoles[i], memories_[i].get()};
    }
    // The C++ call would build a hash map of the arguments every time.
    dnnl::error::wrap_c_api(dnnl_primitive_execute(code_.get(), stream.get(), arguments.size(), arguments.data()),
                            "could not run the product");
    dnnl::error::wrap_c_api(dnnl_stream_wait(stream.get()), "could not finish the product");
  }

 private:
  dnnl::matmul::primitive_desc plan_;
  dnnl::matmul code_;  // Generated at the first real run.
  std::array<dnnl::memory, 4> memories_;
  int64_t scratch_bytes_ = 0;
};

dnnl_status_t sgemm(const ops::Matmul& op) {
  return dnnl_sgemm(op.transpose_a ? 'T' : 'N', op.transpose_b ? 'T' : 'N', op.c.rows, op.c.cols, op.depth(), 1,
                    op.a.as<float>(), row_stride(op.a), op.b.as<float>(), row_stride(op.b), op.accumulate ? 1 : 0,
                    op.c.as<float>(), row_stride(op.c));
}

// The part of a product that gives some of c's rows or, across, its columns.
ops::Matmul slice(ops::Matmul op, bool across, Range range) {
  const auto cut = [&](Tensor& x, bool columns) {
    x = columns ? x.col_range(range.begin, range.size()) : x.row_range(range.begin, range.size());
  };
  cut(op.c, across);
  cut(across ? op.b : op.a, across ? !op.transpose_b : op.transpose_a);
  return op;
}

// Threads that can each have a large product to themselves need not wait for one another to pack.
void run_sgemm(const ops::Matmul& op, Team team) {
  constexpr int64_t kLeastShare = 1024, kStep = 16;
  const int64_t side = std::max(op.c.rows, op.c.cols);
  if (side < kLeastShare * team.size()) return dnnl::error::wrap_c_api(sgemm(op), "could not run sgemm");
  std::atomic<dnnl_status_t> failure = dnnl_success;
  team.run(team.size(), [&](int64_t part, int) {
    const Range steps = share(ceil_div(side, kStep), team.size(), part);
    const Range mine{steps.begin * kStep, std::min(side, steps.end * kStep)};
    if (const auto status = sgemm(slice(op, side == op.c.cols, mine)); status != dnnl_success) failure = status;
  });
  dnnl::error::wrap_c_api(failure, "could not run sgemm");
}

class Multiplier {
 public:
  Multiplier(Device& device, Team team, bool direct_bf16) : device_(device), team_(team), direct_bf16_(direct_bf16) {}

  void run(const ops::Matmul& op, Arena& scratch) {
    if (op.c.size() == 0) return;
    if (op.depth() == 0) {
      if (!op.accumulate) device_.run(ops::Zero{op.c}, scratch);
    } else if (op.c.rows <= kFewRows && op.transpose_b && !op.transpose_a) {
      device_.run(FewRowsMatmul{op}, scratch);
    } else if (op.a.dtype == DType::kBF16 && !direct_bf16_) {
      run_widened(op, scratch);
    } else {
      run_direct(op, scratch);
    }
  }

 private:
  void run_direct(const ops::Matmul& op, Arena& scratch) {
    const bool small = op.a.dtype == DType::kF32 && !is_large(op) && op.depth() <= kMostPackedDepth;
    if (small && op.c.rows >= kLeastPackedRows && op.c.cols >= kLeastPackedCols && device_.fuses<PackedMatmul>()) {
      device_.run(PackedMatmul{op}, scratch);
    } else {
      run_onednn(op, scratch);
    }
  }

  Tensor widened(const Tensor& x, Arena& scratch) {
    const Tensor wide = scratch.take(DType::kF32, x.rows, x.cols);
    device_.run(ops::Blend{x, wide}, scratch);
    return wide;
  }

  void run_widened(const ops::Matmul& op, Arena& scratch) {
    ops::Matmul wide = op;
    wide.a = widened(op.a, scratch);
    wide.b = widened(op.b, scratch);
    if (op.c.dtype == DType::kF32) return run_direct(wide, scratch);
    wide.c = scratch.take(DType::kF32, op.c.rows, op.c.cols);
    wide.accumulate = false;
    run_direct(wide, scratch);
    device_.run(ops::Blend{.x = wide.c, .y = op.c, .beta = op.accumulate ? 1.0F : 0.0F}, scratch);
  }

  void run_onednn(const ops::Matmul& op, Arena& scratch) {
    thread_local bool has_signal_stacks = false;
    if (!has_signal_stacks && !scratch.planning()) {
      team_.run(team_.size(), [](int64_t, int) { ensure_signal_stack(); });
      has_signal_stacks = true;
    }
    const ThreadCount threads(team_.size());
    try {
      if (!kHasTunedSgemm || !is_large(op) || op.a.dtype != DType::kF32) {
        primitive(op).run(op, stream_, scratch);
      } else if (!scratch.planning()) {
        run_sgemm(op, team_);
      }
    } catch (const dnnl::error& error) {
      throw Error("oneDNN failed on a {} product of {} x {} by {} x {}: {}", name_of(op.a.dtype), op.c.rows, op.depth(),
                  op.depth(), op.c.cols, error.what());
    }
  }

  Primitive& primitive(const ops::Matmul& op) {
    const Key key = {op.c.rows,     op.c.cols,           op.depth(),         op.a.stride,
                     op.b.stride,   op.c.stride,         op.transpose_a,     op.transpose_b,
                     op.accumulate, size_of(op.a.dtype), size_of(op.c.dtype)};
    if (primitives_.size() >= kMostPrimitives && !primitives_.contains(key)) primitives_.clear();
    return primitives_.try_emplace(key, op, engine_).first->second;
  }

  using Key = std::array<int64_t, 11>;

  Device& device_;
  Team team_;
  bool direct_bf16_;
  dnnl::engine engine_{dnnl::engine::kind::cpu, 0};
  dnnl::stream stream_{engine_};
  std::map<Key, Primitive> primitives_;
};

// An instruction set's number has the bits of every set that it includes.
bool includes(dnnl_cpu_isa_t isa, dnnl_cpu_isa_t part) { return (isa & part) == part; }

}  // namespace

bool limit_onednn(std::string_view isa) {
  if (isa == "avx512" || isa == "neon") return true;
  const dnnl_cpu_isa_t limit = isa == "avx2" ? dnnl_cpu_isa_avx2 : dnnl_cpu_isa_sse41;
  return dnnl_set_max_cpu_isa(limit) == dnnl_success || includes(limit, dnnl_get_effective_cpu_isa());
}

bool onednn_has_bf16() { return includes(dnnl_get_effective_cpu_isa(), dnnl_cpu_isa_avx512_core_bf16); }

void define_matmul(Device& device, Team team, bool direct_bf16) {
  device.define<ops::Matmul>([multiplier = std::make_shared<Multiplier>(device, team, direct_bf16)](
                                 const ops::Matmul& op, Arena& scratch) { multiplier->run(op, scratch); });
}

}  // namespace facet::cpu
