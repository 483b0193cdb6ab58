#include "facet/model/parts/layer.h"

#include <algorithm>
#include <utility>

#include "facet/core/error.h"
#include "facet/ops/dense.h"
#include "ops/internal/parts.h"

namespace facet::parts {
namespace {

std::string file_and_line(const SourceLine& at) {
  const std::string_view path = at.file;
  return fmt::format("{}:{}", path.substr(path.rfind('/') + 1), at.number);
}

std::string_view without_last_dot(std::string_view prefix) { return prefix.substr(0, prefix.rfind('.')); }

bool same_stream(const Tensor& a, const Tensor& b) {
  return a.data == b.data && a.cols == b.cols && a.dtype == b.dtype;
}

// Puts what a layer's forward or backward returned where the model wants it.
void deliver(const Pass& pass, const MixerSetup& setup, const char* method, const Tensor& result, const Tensor& to) {
  if (!result || result.cols != to.cols || result.rows != to.rows) {
    throw InputError("{}: {} returned a stream of [{}, {}], but must return [{} tokens, d_model = {}]",
                     without_last_dot(setup.prefix), method, result.rows, result.cols, to.rows, to.cols);
  }
  if (result.data != to.data) pass.run(ops::Blend{result, to});
}

}  // namespace

void Layer::forward(const Pass& pass, const Tensor& x, const Tensor& y) {
  for (Part* part : parts_) part->stage_ = Part::Stage::kIdle;
  ran_.clear();
  y_ = y;
  deliver(pass, setup_, "forward", forward(pass, x), y);
  y_ = {};
}

void Layer::backward(const Pass& pass, const Tensor& x, const Tensor& dy, const Tensor& dx) {
  places_.assign(1, {x, dx});
  for (Part* part : ran_) part->before_backward(pass);
  const Tensor result = backward(pass, dy);
  for (const Part* part : ran_) {
    if (!part->trained_ || part->stage_ == Part::Stage::kBackward) continue;
    throw InputError("{}: {} in {} has trained tensors, but the layer's backward never calls its backward",
                     file_and_line(part->forward_line_), part->kind_, without_last_dot(setup_.prefix));
  }
  deliver(pass, setup_, "backward", result, dx);
}

void Layer::start_decoding(const Pass& pass, int64_t limit) {
  for (Part* part : parts_) part->start_decoding(pass, limit);
}

MixerFlops Layer::flops(int64_t context) const {
  MixerFlops total;
  for (const Part* part : parts_) {
    const MixerFlops own = part->flops(context);
    total.appendix_forward += own.appendix_forward;
    total.executed += own.executed;
    total.spared += own.spared;
    if (!own.counted.empty()) total.counted = own.counted;
  }
  return total;
}

std::vector<OpCase> Layer::op_cases(DType dtype) const {
  std::vector<OpCase> cases;
  for (const Part* part : parts_) std::ranges::move(part->op_cases(dtype), std::back_inserter(cases));
  return cases;
}

Tensor Layer::add_gradients(const Call& pass, const Tensor& a, const Tensor& b) const {
  if (!a || !b || a.cols != b.cols || a.rows != b.rows) {
    throw InputError("{}: add_gradients in {}: the two have {} and {} channels, so they are not of one stream",
                     file_and_line(pass.line), without_last_dot(setup_.prefix), a.cols, b.cols);
  }
  // Any other gradient may serve twice, as Sum's does, so only one that lies in its place can be overwritten.
  const auto placed = [&](const Tensor& gradient) {
    return std::ranges::any_of(places_, [&](const Place& place) { return same_stream(place.gradient, gradient); });
  };
  Tensor sum = placed(a) ? a : b;
  if (!placed(sum)) sum = pass.activation(a.cols, a.dtype == b.dtype ? a.dtype : DType::kF32);
  pass.run(ops::PointwiseForward{.factor = {.groups = a.cols, .gate = a}, .addend = b, .y = sum});
  return sum;
}

Part::Part(const Owner& owner, const char* kind)
    : layer_(owner.layer), prefix_(without_last_dot(owner.setup.prefix)), kind_(kind) {
  if (layer_ != nullptr) layer_->parts_.push_back(this);
}

Part::~Part() {
  if (layer_ != nullptr) std::erase(layer_->parts_, this);
}

const Parameter* Part::declare(const Owner& owner, const Weight& weight, Shape shape) {
  if (weight.name.empty()) return nullptr;
  if (shape.empty()) shape = {weight.size};
  require(std::ranges::min(shape) > 0, fmt::format("give the weight {} a size of at least 1", weight.name));
  const std::string name = owner.setup.prefix + weight.name;
  const auto& declared = owner.setup.parameters.all();
  require(std::ranges::find(declared, name, &Parameter::name) == declared.end(),
          fmt::format("the name {} is taken; give each tensor its own", weight.name));
  trained_ = trained_ || weight.trained;
  return &owner.setup.parameters.add(
      {name, std::move(shape), weight.trained ? Role::kSmall : Role::kFixed, weight.init, weight.lr_multiplier});
}

void Part::begin_forward(const Call& pass) {
  if (layer_ != nullptr) {
    if (stage_ != Stage::kIdle) {
      fail(pass, fmt::format("it already ran, at {}; declare another part for each use", file_and_line(forward_line_)));
    }
    layer_->ran_.push_back(this);
  }
  stage_ = Stage::kForward;
  forward_line_ = pass.line;
}

void Part::begin_backward(const Call& pass) {
  if (stage_ == Stage::kIdle) fail(pass, "its backward is called, but its forward did not run");
  if (stage_ == Stage::kBackward) fail(pass, "its backward already ran; call it once, after add_gradients");
  stage_ = Stage::kBackward;
}

Tensor Part::begin_backward(const Call& pass, const Tensor& dy, int64_t width) {
  begin_backward(pass);
  return as_type(pass, expect(pass, "the gradient", dy, width), pass.dtype);
}

Tensor Part::expect(const Call& pass, const char* name, const Tensor& x) const {
  if (!x) fail(pass, fmt::format("{} is absent", name));
  if (x.rows != pass.sequences.tokens() || (x.dtype != DType::kF32 && x.dtype != DType::kBF16)) {
    fail(pass, fmt::format("{} is {} [{}, {}], but a stream is fp32 or bf16 with a row for each of the {} tokens", name,
                           name_of(x.dtype), x.rows, x.cols, pass.sequences.tokens()));
  }
  if (layer_ != nullptr && x.data == layer_->y_.data) {
    fail(pass, fmt::format("{} comes from an Output, whose result must be returned; use a Linear there", name));
  }
  return x;
}

Tensor Part::expect(const Call& pass, const char* name, const Tensor& x, int64_t width) const {
  if (expect(pass, name, x).cols != width) {
    fail(pass, fmt::format("{} has {} channels, but needs {}", name, x.cols, width));
  }
  return x;
}

Tensor Part::expect(const Call& pass, const char* name, const Tensor& x, const Heads& heads) const {
  if (expect(pass, name, x).cols != heads.width()) {
    fail(pass, fmt::format("{} has {} channels, but needs {}: {} heads of {}", name, x.cols, heads.width(), heads.count,
                           heads.dim));
  }
  return x;
}

Tensor Part::expect_heads_of(const Call& pass, const char* name, const Tensor& x, int64_t head_dim) const {
  if (expect(pass, name, x).cols % head_dim != 0) {
    fail(pass, fmt::format("{} has {} channels, which is not a whole number of heads of {}", name, x.cols, head_dim));
  }
  return x;
}

void Part::expect_divisor(const Call& pass, const char* name, int64_t width, const Tensor& x) const {
  if (width > 0 && x.cols % width == 0) return;
  fail(pass, fmt::format("{} has {} channels, which must divide the {} of the first stream{}", name, width, x.cols,
                         width > x.cols ? "; put the wider one first" : ""));
}

void Part::fail(const Call& pass, std::string_view problem) const {
  throw InputError("{}: {} in {}: {}", file_and_line(pass.line), kind_, prefix_, problem);
}

void Part::require(bool condition, std::string_view problem) const {
  if (!condition) throw InputError("{} in {}: {}", kind_, prefix_, problem);
}

Tensor Part::as_type(const Pass& pass, const Tensor& x, DType dtype) {
  if (x.dtype == dtype) return x;
  const Tensor converted = pass.activation(x.cols, dtype);
  pass.run(ops::Blend{x, converted});
  return converted;
}

Tensor Part::gradient_for(const Pass& pass, const Tensor& x) const {
  if (layer_ != nullptr) {
    for (Layer::Place& place : layer_->places_) {
      if (same_stream(place.stream, x) && !std::exchange(place.taken, true)) return place.gradient;
    }
  }
  return pass.activation(x.cols, x.dtype);
}

Tensor Part::memory_for(const Call& pass, const Tensor& x, const Tensor& given) const {
  if (!given) return gradient_for(pass, x);
  if (given.dtype != x.dtype) fail(pass, fmt::format("the memory for a gradient must be {}", name_of(x.dtype)));
  return expect(pass, "the memory for a gradient", given, x.cols);
}

void Part::want_gradient_at(const Tensor& x, const Tensor& gradient) const {
  if (layer_ == nullptr) return;
  const auto rival = std::ranges::find_if(layer_->places_, [&](const auto& old) { return same_stream(old.stream, x); });
  // Two Splits can cut the same piece. A part cannot tell whose it was given, and would write into the other's memory.
  if (rival == layer_->places_.end()) {
    layer_->places_.push_back({x, gradient});
  } else {
    rival->taken = true;
  }
}

Tensor Part::layer_result(const Pass& pass, int64_t d_model) const {
  return layer_ != nullptr ? layer_->y_ : pass.activation(d_model);
}

}  // namespace facet::parts
