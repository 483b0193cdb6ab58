#pragma once

// The cores, which do a mixer's heavy work along the sequence. The equations are with their ops, and the conventions in
// layer.h. Each starts again with each document, decodes from its own state and counts its own FLOPs. A result has the
// activations' type. A window includes the current token, and an absent one is the whole prefix.

#include <array>
#include <optional>

#include "facet/model/history.h"
#include "facet/model/parts/layer.h"
#include "facet/ops/decayed_sum.h"
#include "facet/ops/mixers.h"

namespace facet::parts {

struct AttentionOptions {
  Heads heads;
  int64_t kv_heads = heads.count;  // A divisor of the heads. Neighbours share one.
  std::optional<int64_t> window = std::nullopt;
};

// Causal softmax attention, with scores over sqrt(head size).
class Attention : public Part {
 public:
  Attention(const Owner& owner, const AttentionOptions& options);

  Tensor forward(const Call& pass, const Tensor& q, const Tensor& k, const Tensor& v);
  // A plain Mixer may give the memory for dq, dk and dv, in the activations' type.
  std::array<Tensor, 3> backward(const Call& pass, const Tensor& d_o, std::array<Tensor, 3> into = {});

  void start_decoding(const Pass& pass, int64_t limit) override;
  MixerFlops flops(int64_t context) const override;
  std::vector<OpCase> op_cases(DType dtype) const override;

 private:
  AttentionOptions options_;
  ops::AttentionForward op_;
  History keys_, values_;
};

// Of a core whose state is a matrix [key size, value size] for each head of v.
struct StateOptions {
  Heads keys;               // Of q and k.
  Heads values = keys;      // Of v and o: a multiple of the keys' heads. Neighbours share a head of q and k.
  bool head_decay = false;  // log_decay has one channel for each head of v, not one for each row of each state.
};

// What DecayedSum and DeltaRule share.
class StateCore : public Part {
 public:
  void start_decoding(const Pass& pass, int64_t limit) final;

 protected:
  StateCore(const Owner& owner, const char* kind, const StateOptions& options);

  // Begins a forward call on q, k, v and log_decay, and fills the fields that the two ops have in common.
  template <class Op>
  Op op_on(const Call& pass, const std::array<Tensor, 4>& streams);
  template <class Op>
  Op shape_only(int64_t context) const;
  std::vector<OpCase> cases_of(const char* kind, DType dtype) const;
  double state_size() const { return static_cast<double>(options_.values.width() * options_.keys.dim); }
  const Tensor& state() const { return state_; }

 private:
  StateOptions options_;
  Tensor state_;
};

// Linear attention with a decay:  S = Diag(exp(log_decay)) S + k v^T,  o = scale S^T q. log_decay is at most 0.
class DecayedSum : public StateCore {
 public:
  DecayedSum(const Owner& owner, const StateOptions& options, double scale = 1);

  Tensor forward(const Call& pass, const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& log_decay);
  std::array<Tensor, 4> backward(const Call& pass, const Tensor& d_o);

  MixerFlops flops(int64_t context) const override;
  std::vector<OpCase> op_cases(DType dtype) const override { return cases_of("decayed_sum", dtype); }

 private:
  float scale_;
  ops::DecayedSumForward op_;
};

// S = Diag(exp(log_decay)) S,  S += beta k (v - S^T k)^T,  o = S^T q / sqrt(key size).
// Heads of q and k have norm at most 1, log_decay is at most 0, and beta has a channel for each head of v.
class DeltaRule : public StateCore {
 public:
  DeltaRule(const Owner& owner, const StateOptions& options) : StateCore(owner, "DeltaRule", options) {}

  Tensor forward(const Call& pass, const Tensor& q, const Tensor& k, const Tensor& v, const Tensor& log_decay,
                 const Tensor& beta);
  std::array<Tensor, 5> backward(const Call& pass, const Tensor& d_o);

  MixerFlops flops(int64_t context) const override;
  std::vector<OpCase> op_cases(DType dtype) const override { return cases_of("kda", dtype); }

 private:
  ops::KdaForward op_;
};

// The two forms of 2-simplicial attention take, and give the gradients of, {q, k, r, v, u}. Heads of k and r have norm
// at most 1, and q carries the temperature.
using ops::SimplicialStreams;

// What those share.
class SimplicialCore : public Part {
 protected:
  SimplicialCore(const Owner& owner, const char* kind, const Heads& heads);

  // In the activations' type.
  SimplicialStreams checked(const Call& pass, SimplicialStreams in) const;
  // `into`, with memory for any gradient that it lacks.
  SimplicialStreams gradients_for(const Call& pass, const SimplicialStreams& in, SimplicialStreams into) const;

 private:
  Heads heads_;
};

struct LinSimpOptions {
  Heads heads;
  int64_t features = 128;
  std::optional<int64_t> window = 64;  // Of anchors.
};

// Random features stand for all keys. They are the fixed tensor NAME.
class LinSimp : public SimplicialCore {
 public:
  LinSimp(const Owner& owner, const LinSimpOptions& options, const std::string& name = "omega");
  // With the options and the features of another, as for a second orientation.
  LinSimp(const Owner& owner, const LinSimp& other);

  Tensor forward(const Call& pass, const SimplicialStreams& in);
  // `into` is as in Attention::backward.
  SimplicialStreams backward(const Call& pass, const Tensor& d_o, const SimplicialStreams& into = {});

  void start_decoding(const Pass& pass, int64_t limit) override;
  MixerFlops flops(int64_t context) const override;
  std::vector<OpCase> op_cases(DType dtype) const override;

 private:
  LinSimpOptions options_;
  const Parameter* omega_ = nullptr;
  ops::LinSimpForward op_;
  History r_, u_;
  Tensor m_, a_;
};

struct WinSimpOptions {
  Heads heads;
  std::optional<int64_t> key_window = 512;
  std::optional<int64_t> anchor_window = 32;
};

// The exact softmax over pairs from two windows.
class WinSimp : public SimplicialCore {
 public:
  WinSimp(const Owner& owner, const WinSimpOptions& options);

  Tensor forward(const Call& pass, const SimplicialStreams& in);
  // `into` is as in Attention::backward.
  SimplicialStreams backward(const Call& pass, const Tensor& d_o, const SimplicialStreams& into = {});

  void start_decoding(const Pass& pass, int64_t limit) override;
  MixerFlops flops(int64_t context) const override;
  std::vector<OpCase> op_cases(DType dtype) const override;

 private:
  WinSimpOptions options_;
  ops::WinSimpForward op_;
  History k_, r_, v_, u_;
};

}  // namespace facet::parts
