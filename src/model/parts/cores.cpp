#include "facet/model/parts/cores.h"

#include <fmt/format.h>

#include "cpu/internal/flops.h"
#include "facet/ops/decode.h"
#include "facet/ops/dense.h"
#include "model/counting_device.h"
#include "model/mixers/window.h"

namespace facet::parts {
namespace {

constexpr const char* kNeedsHeads = "it needs at least one head, of at least one channel";
constexpr const char* kNeedsWindow = "a window holds at least 1 token; leave it out for the whole prefix";

bool has_channels(const Heads& heads) { return heads.count > 0 && heads.dim > 0; }

// x in the activations' type. Tensor cores need rows on 16-byte boundaries, which a piece of a Split misses after a
// narrow one, such as a gate for each head. They take no width but a multiple of 64.
Tensor operand(const Pass& pass, const Tensor& x) {
  const bool misplaced = x.dtype == DType::kBF16 && x.cols % 64 == 0 && reinterpret_cast<uintptr_t>(x.data) % 16 != 0;
  if (x.dtype == pass.dtype && !misplaced) return x;
  const Tensor copy = pass.activation(x.cols);
  pass.run(ops::Blend{x, copy});
  return copy;
}

constexpr std::array<std::pair<const char*, Tensor SimplicialStreams::*>, 5> kSimplicialStreams{
    {{"q", &SimplicialStreams::q},
     {"k", &SimplicialStreams::k},
     {"r", &SimplicialStreams::r},
     {"v", &SimplicialStreams::v},
     {"u", &SimplicialStreams::u}}};

}  // namespace

Attention::Attention(const Owner& owner, const AttentionOptions& options)
    : Part(owner, "Attention"), options_(options) {
  require(has_channels(options.heads), kNeedsHeads);
  require(options.kv_heads > 0 && options.heads.count % options.kv_heads == 0,
          fmt::format("kv_heads is {}, but must divide the {} heads", options.kv_heads, options.heads.count));
  require(options.window.value_or(1) > 0, kNeedsWindow);
}

Tensor Attention::forward(const Call& pass, const Tensor& q, const Tensor& k, const Tensor& v) {
  begin_forward(pass);
  const Heads shared{options_.kv_heads, options_.heads.dim};
  const int64_t window = Window{options_.window}.within(pass);
  op_ = {.shape = {pass.sequences, options_.heads.count, shared.dim, shared.count},
         .q = operand(pass, expect(pass, "q", q, options_.heads)),
         .k = operand(pass, expect(pass, "k", k, shared)),
         .v = operand(pass, expect(pass, "v", v, shared)),
         .o = pass.activation(q.cols),
         .window = window < Window{}.within(pass) ? window : 0};
  if (pass.position) {
    op_.k = keys_.extend(pass, op_.k);
    op_.v = values_.extend(pass, op_.v);
    pass.run(ops::AttentionDecode{op_});
  } else {
    pass.run_saving(op_);
  }
  return op_.o;
}

std::array<Tensor, 3> Attention::backward(const Call& pass, const Tensor& d_o, std::array<Tensor, 3> into) {
  const Tensor gradient = begin_backward(pass, d_o, op_.o.cols);
  const std::array in{op_.q, op_.k, op_.v};
  for (size_t s = 0; s < in.size(); ++s) into[s] = memory_for(pass, in[s], into[s]);
  pass.run(ops::AttentionBackward{.forward = op_, .d_o = gradient, .dq = into[0], .dk = into[1], .dv = into[2]});
  return into;
}

void Attention::start_decoding(const Pass& pass, int64_t limit) {
  for (History* cache : {&keys_, &values_}) {
    *cache = {pass, options_.kv_heads * options_.heads.dim, Window{options_.window}.within(limit), limit};
  }
}

// One product over a query's mean number of keys, which is T / 2 without a window. There are two forward and five
// backward.
MixerFlops Attention::flops(int64_t context) const {
  const Window window{options_.window};
  const double product = 2 * window.mean(context) * static_cast<double>(options_.heads.width());
  const bool windowed = window.within(context) < context;
  return {2 * product, 7 * product, windowed ? "attention with a window counts only the pairs inside it" : ""};
}

std::vector<OpCase> Attention::op_cases(DType dtype) const {
  return training_cases({.kind = "attention",
                         .dtype = dtype,
                         .heads = options_.heads.count,
                         .head_dim = options_.heads.dim,
                         .key_heads = options_.kv_heads,
                         .attention_window = options_.window.value_or(0)});
}

StateCore::StateCore(const Owner& owner, const char* kind, const StateOptions& options)
    : Part(owner, kind), options_(options) {
  require(has_channels(options.keys) && has_channels(options.values), kNeedsHeads);
  require(options.values.count % options.keys.count == 0,
          fmt::format("its {} heads of v must be a multiple of its {} heads of q and k", options.values.count,
                      options.keys.count));
}

template <class Op>
Op StateCore::shape_only(int64_t context) const {
  const auto [keys, values, head_decay] = options_;
  return {.shape = {{1, context}, values.count, keys.dim, keys.count, values.dim},
          .log_decay = {.cols = values.count * (head_decay ? 1 : keys.dim)}};
}

template <class Op>
Op StateCore::op_on(const Call& pass, const std::array<Tensor, 4>& streams) {
  begin_forward(pass);
  const auto& [q, k, v, log_decay] = streams;
  Op op = shape_only<Op>(0);
  if (expect(pass, "log_decay", log_decay).cols != op.log_decay.cols) {
    const int64_t otherwise = options_.values.count * (options_.head_decay ? options_.keys.dim : 1);
    fail(pass, fmt::format("log_decay has {} channels, but needs {}; with head_decay = {} it would need {}",
                           log_decay.cols, op.log_decay.cols, !options_.head_decay, otherwise));
  }
  op.shape.sequences = pass.sequences;
  op.q = operand(pass, expect(pass, "q", q, options_.keys));
  op.k = operand(pass, expect(pass, "k", k, options_.keys));
  op.v = operand(pass, expect(pass, "v", v, options_.values));
  op.log_decay = as_type(pass, log_decay, DType::kF32);
  op.o = pass.activation(v.cols);
  return op;
}

void StateCore::start_decoding(const Pass& pass, int64_t /*limit*/) {
  state_ = take_state(pass, options_.values.count * options_.keys.dim, options_.values.dim);
}

std::vector<OpCase> StateCore::cases_of(const char* kind, DType dtype) const {
  const auto [keys, values, head_decay] = options_;
  return training_cases({.kind = kind,
                         .dtype = dtype,
                         .heads = values.count,
                         .head_dim = keys.dim,
                         .key_heads = keys.count,
                         .value_dim = values.dim == keys.dim ? 0 : values.dim,
                         .head_decay = head_decay});
}

DecayedSum::DecayedSum(const Owner& owner, const StateOptions& options, double scale)
    : StateCore(owner, "DecayedSum", options), scale_(static_cast<float>(scale)) {}

Tensor DecayedSum::forward(const Call& pass, const Tensor& q, const Tensor& k, const Tensor& v,
                           const Tensor& log_decay) {
  op_ = op_on<ops::DecayedSumForward>(pass, {q, k, v, log_decay});
  op_.scale = scale_;
  if (pass.position) {
    pass.run(ops::DecayedSumDecode{op_, state()});
  } else {
    pass.run_saving(op_);
  }
  return op_.o;
}

std::array<Tensor, 4> DecayedSum::backward(const Call& pass, const Tensor& d_o) {
  const ops::DecayedSumBackward op{.forward = op_,
                                   .d_o = begin_backward(pass, d_o, op_.o.cols),
                                   .dq = gradient_for(pass, op_.q),
                                   .dk = gradient_for(pass, op_.k),
                                   .dv = gradient_for(pass, op_.v),
                                   .dlog_decay = gradient_for(pass, op_.log_decay)};
  pass.run(op);
  return {op.dq, op.dk, op.dv, op.dlog_decay};
}

// The recurrence has two multiply-adds for each element of the state: one to write it and one to read it.
MixerFlops DecayedSum::flops(int64_t context) const {
  return {4 * state_size(), counting_device().flops(shape_only<ops::DecayedSumForward>(context))};
}

Tensor DeltaRule::forward(const Call& pass, const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& log_decay,
                          const Tensor& beta) {
  op_ = op_on<ops::KdaForward>(pass, {q, k, v, log_decay});
  op_.beta = as_type(pass, expect(pass, "beta", beta, op_.shape.heads), DType::kF32);
  if (pass.position) {
    pass.run(ops::KdaDecode{op_, state()});
  } else {
    pass.run_saving(op_);
  }
  return op_.o;
}

std::array<Tensor, 5> DeltaRule::backward(const Call& pass, const Tensor& d_o) {
  const ops::KdaBackward op{.forward = op_,
                            .d_o = begin_backward(pass, d_o, op_.o.cols),
                            .dq = gradient_for(pass, op_.q),
                            .dk = gradient_for(pass, op_.k),
                            .dv = gradient_for(pass, op_.v),
                            .dlog_decay = gradient_for(pass, op_.log_decay),
                            .dbeta = gradient_for(pass, op_.beta)};
  pass.run(op);
  return {op.dq, op.dk, op.dv, op.dlog_decay, op.dbeta};
}

// The paper counts 30 FLOPs for each element of the state.
MixerFlops DeltaRule::flops(int64_t context) const {
  return {30 * state_size(), counting_device().flops(shape_only<ops::KdaForward>(context))};
}

SimplicialCore::SimplicialCore(const Owner& owner, const char* kind, const Heads& heads)
    : Part(owner, kind), heads_(heads) {
  require(has_channels(heads), kNeedsHeads);
}

SimplicialStreams SimplicialCore::checked(const Call& pass, SimplicialStreams in) const {
  for (const auto& [name, s] : kSimplicialStreams) in.*s = operand(pass, expect(pass, name, in.*s, heads_));
  return in;
}

SimplicialStreams SimplicialCore::gradients_for(const Call& pass, const SimplicialStreams& in,
                                                SimplicialStreams into) const {
  for (const auto& [name, s] : kSimplicialStreams) into.*s = memory_for(pass, in.*s, into.*s);
  return into;
}

LinSimp::LinSimp(const Owner& owner, const LinSimpOptions& options, const std::string& name)
    : SimplicialCore(owner, "LinSimp", options.heads), options_(options) {
  require(options.features > 0 && !name.empty(), "it needs at least one feature, and a name for them");
  require(options.window.value_or(1) > 0, kNeedsWindow);
  const auto [count, dim] = options.heads;
  omega_ = declare(owner, {.name = name, .init = init::orthogonal_features(options.features, dim), .trained = false},
                   {count, options.features, dim});
}

LinSimp::LinSimp(const Owner& owner, const LinSimp& other)
    : SimplicialCore(owner, "LinSimp", other.options_.heads), options_(other.options_), omega_(other.omega_) {}

Tensor LinSimp::forward(const Call& pass, const SimplicialStreams& in) {
  begin_forward(pass);
  op_ = {options_.heads.shape(pass), checked(pass, in), omega_->weight, Window{options_.window}.within(pass),
         pass.activation(options_.heads.width())};
  if (pass.position) {
    op_.in.r = r_.extend(pass, op_.in.r);
    op_.in.u = u_.extend(pass, op_.in.u);
    pass.run(ops::LinSimpDecode{op_, m_, a_});
  } else {
    pass.run_saving(op_);
  }
  return op_.o;
}

SimplicialStreams LinSimp::backward(const Call& pass, const Tensor& d_o, const SimplicialStreams& into) {
  const ops::LinSimpBackward op{op_, begin_backward(pass, d_o, op_.o.cols), gradients_for(pass, op_.in, into)};
  pass.run(op);
  return op.grad;
}

void LinSimp::start_decoding(const Pass& pass, int64_t limit) {
  const Heads& heads = options_.heads;
  for (History* anchors : {&r_, &u_}) *anchors = {pass, heads.width(), Window{options_.window}.within(limit), limit};
  m_ = take_state(pass, heads.count * options_.features, heads.dim);
  a_ = take_state(pass, heads.count, options_.features);
}

MixerFlops LinSimp::flops(int64_t context) const {
  constexpr double kPaperChunk = 32;
  const ops::LinSimpForward core{
      .shape = {{1, context}, options_.heads.count, options_.heads.dim},
      .omega = {.rows = options_.heads.count * options_.features, .cols = options_.heads.dim},
      .window = Window{options_.window}.within(context)};
  // The paper's term takes every window to be full. No window can count for more than the whole prefix's T / 2.
  const double w = std::min(static_cast<double>(core.window), static_cast<double>(context) / 2);
  const double each_feature = (2 * (w + 1) + kPaperChunk) * static_cast<double>(core.omega.cols) + w;
  const double executed = counting_device().flops(core);
  return {.appendix_forward = static_cast<double>(core.omega.rows) * each_feature,
          .executed = executed,
          .spared = cpu::first_linsimp_flops(core) - executed};
}

std::vector<OpCase> LinSimp::op_cases(DType dtype) const {
  return training_cases({.kind = "linsimp",
                         .dtype = dtype,
                         .head_dim = options_.heads.dim,
                         .features = options_.features,
                         .window = options_.window.value_or(kMaxContext)});
}

WinSimp::WinSimp(const Owner& owner, const WinSimpOptions& options)
    : SimplicialCore(owner, "WinSimp", options.heads), options_(options) {
  require(options.key_window.value_or(1) > 0 && options.anchor_window.value_or(1) > 0, kNeedsWindow);
}

Tensor WinSimp::forward(const Call& pass, const SimplicialStreams& in) {
  begin_forward(pass);
  op_ = {options_.heads.shape(pass), checked(pass, in), Window{options_.key_window}.within(pass),
         Window{options_.anchor_window}.within(pass), pass.activation(options_.heads.width())};
  if (pass.position) {
    const auto [q, k, r, v, u] = op_.in;
    op_.in = {q, k_.extend(pass, k), r_.extend(pass, r), v_.extend(pass, v), u_.extend(pass, u)};
    pass.run(ops::WinSimpDecode{op_});
  } else {
    pass.run_saving(op_);
  }
  return op_.o;
}

SimplicialStreams WinSimp::backward(const Call& pass, const Tensor& d_o, const SimplicialStreams& into) {
  const ops::WinSimpBackward op{op_, begin_backward(pass, d_o, op_.o.cols), gradients_for(pass, op_.in, into)};
  pass.run(op);
  return op.grad;
}

void WinSimp::start_decoding(const Pass& pass, int64_t limit) {
  const int64_t width = options_.heads.width();
  for (History* keys : {&k_, &v_}) *keys = {pass, width, Window{options_.key_window}.within(limit), limit};
  for (History* anchors : {&r_, &u_}) *anchors = {pass, width, Window{options_.anchor_window}.within(limit), limit};
}

// The pairs of a query are the causal mean of the wider window, times the narrower one. As in attention, there are two
// products forward and five backward.
MixerFlops WinSimp::flops(int64_t context) const {
  const Window keys{options_.key_window}, anchors{options_.anchor_window};
  const auto narrower = static_cast<double>(std::min(keys.within(context), anchors.within(context)));
  const double pairs = std::max(keys.mean(context), anchors.mean(context)) * narrower;
  const double product = 2 * pairs * static_cast<double>(options_.heads.width());
  return {2 * product, 7 * product};
}

std::vector<OpCase> WinSimp::op_cases(DType dtype) const {
  return training_cases({.kind = "winsimp",
                         .dtype = dtype,
                         .head_dim = options_.heads.dim,
                         .window = options_.anchor_window.value_or(kMaxContext),
                         .key_window = options_.key_window.value_or(kMaxContext)});
}

}  // namespace facet::parts
