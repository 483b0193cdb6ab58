#include "facet/model/parts.h"

#include <cmath>
#include <cstdlib>
#include <set>

#include "check/internal/gradcheck.h"
#include "facet/core/error.h"
#include "facet/model/model.h"
#include "facet/model/runtime.h"
#include "facet/ops/dense.h"
#include "support/catch.h"

namespace facet::parts {
namespace {

constexpr Heads kHeads{2, 8};
constexpr int64_t kWidth = 16;

// The built-in layers again, from parts, under the same tensor names.

struct AttentionTwin : Layer {
  using Layer::Layer;

  Tensor forward(const Pass& pass, const Tensor& x) override {
    const auto [q, k, v, g] = in.forward(pass, x);
    const Tensor turned_q = q_rope.forward(pass, q_norm.forward(pass, q));
    const Tensor turned_k = k_rope.forward(pass, k_norm.forward(pass, k));
    return out.forward(pass, gate.forward(pass, core.forward(pass, turned_q, turned_k, v), g));
  }

  Tensor backward(const Pass& pass, const Tensor& dy) override {
    const auto [d_o, dg] = gate.backward(pass, out.backward(pass, dy));
    const auto [dq, dk, dv] = core.backward(pass, d_o);
    return in.backward(pass, q_norm.backward(pass, q_rope.backward(pass, dq)),
                       k_norm.backward(pass, k_rope.backward(pass, dk)), dv, dg);
  }

  Linears<4> in{*this, d_model(), {{"q_proj", kWidth}, {"k_proj", 8}, {"v_proj", 8}, {"gate_proj", kWidth}}};
  RmsNorm q_norm{*this, "q_norm", 8}, k_norm{*this, "k_norm", 8};
  Rope q_rope{*this, {.head_dim = 8, .turned = 4}}, k_rope{*this, {.head_dim = 8, .turned = 4}};
  Attention core{*this, {kHeads, 1, 9}};
  Product gate{*this, kSigmoid};
  Output out{*this, kWidth};
};

struct DeltaTwin : Layer {
  using Layer::Layer;

  Tensor forward(const Pass& pass, const Tensor& x) override {
    const auto [q, k, v, g, a, b] = in.forward(pass, x);
    const Tensor unit_q = q_norm.forward(pass, q_conv.forward(pass, q));
    const Tensor unit_k = k_norm.forward(pass, k_conv.forward(pass, k));
    const Tensor log_decay = decay.forward(pass, step.forward(pass, a));
    const Tensor o = core.forward(pass, unit_q, unit_k, v_conv.forward(pass, v), log_decay, beta.forward(pass, b));
    return out.forward(pass, norm.forward(pass, o, g));
  }

  Tensor backward(const Pass& pass, const Tensor& dy) override {
    const auto [d_o, dg] = norm.backward(pass, out.backward(pass, dy));
    const auto [dq, dk, dv, dlog_decay, dbeta] = core.backward(pass, d_o);
    return in.backward(pass, q_conv.backward(pass, q_norm.backward(pass, dq)),
                       k_conv.backward(pass, k_norm.backward(pass, dk)), v_conv.backward(pass, dv), dg,
                       step.backward(pass, decay.backward(pass, dlog_decay)), beta.backward(pass, dbeta));
  }

  static constexpr ConvolutionOptions kConv{.width = kWidth, .activation = kSilu};
  Linears<6> in{
      *this,
      d_model(),
      {{"q_proj", kWidth}, {"k_proj", kWidth}, {"v_proj", kWidth}, {"g_proj", kWidth}, {"a_proj", 2}, {"b_proj", 2}}};
  Convolution q_conv{*this, "q_conv1d", kConv}, k_conv{*this, "k_conv1d", kConv}, v_conv{*this, "v_conv1d", kConv};
  UnitNorm q_norm{*this, 8}, k_norm{*this, 8};
  Activation step{*this, kSoftplus, {"dt_bias", 2, init::time_step_bias()}}, beta{*this, kSigmoid};
  Scale decay{*this, {"A_log", 2, init::log_decay_rate()}, {kExp, -1}};
  DeltaRule core{*this, {.keys = kHeads, .head_decay = true}};
  GatedNorm norm{*this, "o_norm", 8};
  Output out{*this, kWidth};
};

template <class Core, auto kOptions>
struct SimplicialTwin : Layer {
  using Layer::Layer;

  Tensor forward(const Pass& pass, const Tensor& x) override {
    const auto [q, k, r, v, u] = in.forward(pass, x);
    const Tensor sharp_q = tau.forward(pass, q_norm.forward(pass, q));
    const Tensor o = core.forward(pass, {sharp_q, k_norm.forward(pass, k), r_norm.forward(pass, r), v, u});
    return out.forward(pass, gate.forward(pass, norm.forward(pass, o), gamma.forward(pass)));
  }

  Tensor backward(const Pass& pass, const Tensor& dy) override {
    const auto [dnormed, dgamma] = gate.backward(pass, out.backward(pass, dy));
    gamma.backward(pass, dgamma);
    const auto [dq, dk, dr, dv, du] = core.backward(pass, norm.backward(pass, dnormed));
    return in.backward(pass, q_norm.backward(pass, tau.backward(pass, dq)), k_norm.backward(pass, dk),
                       r_norm.backward(pass, dr), dv, du);
  }

  Linears<5> in{*this,
                d_model(),
                {{"q_proj", kWidth}, {"k_proj", kWidth}, {"r_proj", kWidth}, {"v_proj", kWidth}, {"u_proj", kWidth}}};
  UnitNorm q_norm{*this, 8}, k_norm{*this, 8}, r_norm{*this, 8};
  Scale tau{*this, {"tau", 2, init::constant(std::sqrt(8))}};
  Core core{*this, *kOptions};
  RmsNorm norm{*this, "o_norm", 8};
  Vector gamma{*this, {"gamma", 2, init::constant(-2)}, kSigmoid};
  Product gate{*this};
  Output out{*this, kWidth};
};
constexpr LinSimpOptions kLinSimp{kHeads, 6, 5};
constexpr WinSimpOptions kWinSimp{kHeads, 7, 3};

// The other parts, with x used three times, a result left unused, a gradient that serves twice, and no Output.
struct Medley : Layer {
  using Layer::Layer;

  Tensor forward(const Pass& pass, const Tensor& x) override {
    const auto [v, a, unused, f] = in.forward(pass, mix.forward(pass, x, shift.forward(pass, x)));
    const Tensor slow = by_channel.forward(pass, v, channel_decay.forward(pass, f));
    const Tensor fast = by_head.forward(pass, slow, head_decay.forward(pass, a));
    const Tensor share = inverse.forward(pass, total.forward(pass, positive.forward(pass, fast)));
    const Tensor lifted = lift.forward(pass, product.forward(pass, fast, expand.forward(pass, share)), a);
    const Tensor held = core.forward(pass, v, f, lifted, fixed_decay.forward(pass));
    return residual.forward(pass, back.forward(pass, held), x);
  }

  Tensor backward(const Pass& pass, const Tensor& dy) override {
    const auto [dback, dx_residual] = residual.backward(pass, dy);
    const auto [dv_core, df_core, dlifted, dfixed] = core.backward(pass, back.backward(pass, dback));
    const auto [dproduct, da_lift] = lift.backward(pass, dlifted);
    const auto [dfast, dshares] = product.backward(pass, dproduct);
    const Tensor dpositive = total.backward(pass, inverse.backward(pass, expand.backward(pass, dshares)));
    const auto [dslow, dhead] = by_head.backward(pass, add_gradients(pass, dfast, positive.backward(pass, dpositive)));
    const auto [dv, dchannel] = by_channel.backward(pass, dslow);
    const Tensor da = add_gradients(pass, da_lift, head_decay.backward(pass, dhead));
    const Tensor df = add_gradients(pass, channel_decay.backward(pass, dchannel), df_core);
    const auto [dx, dshifted] =
        mix.backward(pass, in.backward(pass, add_gradients(pass, dv, dv_core), da, Tensor{}, df));
    return add_gradients(pass, add_gradients(pass, dx, shift.backward(pass, dshifted)), dx_residual);
  }

  Shift shift{*this, d_model(), 2};
  Sum mix{*this, {"mu", d_model(), init::constant(0.5)}}, lift{*this, -0.5}, residual{*this};
  Linears<4> in{*this, d_model(), {{"v_proj", kWidth}, {"a_proj", 2}, {"unused", 3}, {"f_proj", kWidth}}};
  Activation channel_decay{*this, {kSoftplus, -1}}, head_decay{*this, kLogSigmoid, {"a_proj.bias", 2}};
  Activation positive{*this, {kSigmoid, 1, 0.1}}, inverse{*this, kReciprocal};
  Scan by_channel{*this, kWidth}, by_head{*this, kWidth};
  HeadSum total{*this, 8};
  Expand expand{*this, 8};
  Product product{*this};
  Vector fixed_decay{*this, {.name = "log_gamma", .size = 2, .init = init::constant(-0.1), .trained = false}};
  DecayedSum core{*this, {.keys = kHeads, .head_decay = true}};
  Linear back{*this, "back", kWidth, d_model()};
};

// Two Splits of one stream, whose first pieces are the same channels.
struct CutTwice : Layer {
  using Layer::Layer;

  Tensor forward(const Pass& pass, const Tensor& x) override {
    const Tensor whole = in.forward(pass, x);
    const auto [g, v] = in_two.forward(pass, whole);
    const auto [a, b, unused] = in_three.forward(pass, whole);
    const Tensor gated = gate.forward(pass, v, g);
    return out.forward(pass, sum.forward(pass, gated, product.forward(pass, a, b)));
  }

  Tensor backward(const Pass& pass, const Tensor& dy) override {
    const auto [dgated, dproduct] = sum.backward(pass, out.backward(pass, dy));
    const auto [da, db] = product.backward(pass, dproduct);
    const auto [dv, dg] = gate.backward(pass, dgated);
    const Tensor dthree = in_three.backward(pass, da, db, Tensor{});
    return in.backward(pass, add_gradients(pass, in_two.backward(pass, dg, dv), dthree));
  }

  Linear in{*this, "in_proj", d_model(), 8 + kWidth};
  Split<2> in_two{*this, {8, kWidth}};
  Split<3> in_three{*this, {8, 8, 8}};
  Product gate{*this, kSigmoid}, product{*this};
  Sum sum{*this};
  Output out{*this, kWidth};
};

template <class Kind>
MixerFactory plain_factory() {
  return [](const MixerSetup& setup) { return std::make_unique<Kind>(setup); };
}

// The simulator's run of this program sets the device.
std::unique_ptr<Device> device_for_parts() { return open_device({std::getenv("FACET_TEST_CUDA") ? "cuda" : "cpu"}); }

// With a factory, that stands in for the kind's own.
Config one_layer_of(const std::string& kind, const MixerFactory& factory = {}) {
  Config config = parse_config(R"({"model": {"vocab_size": 5, "d_model": 12, "n_layers": 1, "ffn_width": 0,
      "attention": {"heads": 2, "head_dim": 8, "kv_heads": 1, "window": 9, "qk_norm": true, "rope_fraction": 0.5,
                    "gate": "channel"},
      "gated_deltanet": {"heads": 2, "head_dim": 8},
      "linsimp": {"heads": 2, "head_dim": 8, "features": 6, "window": 5},
      "winsimp": {"heads": 2, "head_dim": 8, "key_window": 7, "anchor_window": 3}}})",
                               "test", {"model.layout=" + kind, "train.precision=bf16"}, mixer_kinds());
  if (factory) config.model.mixers[kind] = factory;
  return config;
}

// The losses and each gradient, with matrices scaled up so that the mixer matters.
std::map<std::string, std::vector<float>> losses_and_gradients(Model& model, Device& device) {
  OwnedArena arena(device, 16 << 20);
  const Pass pass{device, arena, DType::kF32, {2, 20}};
  model.parameters().bind(arena, {});
  for (const Bucket& bucket : model.parameters().buckets()) pass.run(ops::Zero{bucket.grads});
  for (const Parameter& parameter : model.parameters().all()) {
    std::vector<float> values = parameter.initial_values(0);
    for (float& value : values) value *= parameter.role == Role::kMatrix ? 15 : 1;
    upload_floats(device, values, parameter.weight);
  }
  std::vector<int32_t> tokens(41);
  for (size_t i = 0; i < tokens.size(); ++i) tokens[i] = static_cast<int32_t>(mix_bits(i + 1) % 5);
  const Batch batch{arena.take(DType::kI32, 40, 1), arena.take(DType::kI32, 40, 1), arena.take(DType::kF32, 40, 1)};
  device.upload(tokens.data(), batch.inputs);
  device.upload(tokens.data() + 1, batch.targets);
  model.forward_backward(pass, batch, {.recompute = true});
  std::map<std::string, std::vector<float>> results{{"losses", download_floats(device, batch.losses)}};
  for (const Parameter& parameter : model.parameters().all()) {
    if (parameter.trained()) results[parameter.name] = download_floats(device, parameter.grad);
  }
  return results;
}

std::vector<std::pair<std::string, MixerFactory>> twins() {
  return {{"attention", plain_factory<AttentionTwin>()},
          {"gated_deltanet", plain_factory<DeltaTwin>()},
          {"linsimp", plain_factory<SimplicialTwin<LinSimp, &kLinSimp>>()},
          {"winsimp", plain_factory<SimplicialTwin<WinSimp, &kWinSimp>>()}};
}

TEST_CASE("layers made of parts equal the built-in ones", "[device]") {
  const auto device = device_for_parts();
  for (const auto& [kind, factory] : twins()) {
    Model built_in(one_layer_of(kind).model), twin(one_layer_of(kind, factory).model);
    const auto expected = losses_and_gradients(built_in, *device), got = losses_and_gradients(twin, *device);
    REQUIRE(got.size() == expected.size());
    for (const auto& tensor : expected) {
      double difference = 0, size = 0;
      for (size_t i = 0; i < tensor.second.size(); ++i) {
        difference += std::pow(got.at(tensor.first).at(i) - tensor.second[i], 2);
        size += std::pow(tensor.second[i], 2);
      }
      INFO(twin.config().layout[0] + " " + tensor.first);
      CHECK(std::sqrt(difference / size) < 1e-4);
    }
    CHECK(twin.mixer(0).flops(100).executed == built_in.mixer(0).flops(100).executed);
    CHECK(twin.mixer(0).flops(100).spared == built_in.mixer(0).flops(100).spared);
    CHECK(twin.mixer(0).flops(100).appendix_forward == built_in.mixer(0).flops(100).appendix_forward);
    CHECK(twin.mixer(0).op_cases(DType::kBF16).at(0).name == built_in.mixer(0).op_cases(DType::kBF16).at(0).name);
  }
}

TEST_CASE("every part passes gradcheck, with documents, decoding and bf16") {
  const auto device = device_for_parts();
  auto layers = twins();
  layers.emplace_back("kda", plain_factory<Medley>());
  layers.emplace_back("mamba2", plain_factory<CutTwice>());
  for (const auto& layer : layers) {
    std::set<std::string> passed;
    check::gradcheck(one_layer_of(layer.first, layer.second), *device, 37, [&](const check::Finding& finding) {
      INFO(layer.first + " " + finding.check + " " + finding.tensor + ": " + finding.detail);
      CHECK(finding.verdict != check::Verdict::kFailed);
      if (finding.verdict == check::Verdict::kPassed && !finding.mixer.empty()) passed.insert(finding.check);
    });
    for (const char* name : {"gradient", "documents", "decoding", "bf16"}) CHECK(passed.contains(name));
  }
}

TEST_CASE("parts without a layer compute what they say", "[device]") {
  const auto device = device_for_parts();
  OwnedArena arena(*device, 1 << 20);
  const Pass pass{*device, arena, DType::kF32, {1, 2}};
  const ModelConfig model;
  Parameters parameters;
  const MixerSetup setup{model, parameters, ""};
  const auto stream = [&](const std::vector<float>& values) {
    const Tensor x = arena.take(DType::kF32, 2, std::ssize(values) / 2);
    upload_floats(*device, values, x);
    return x;
  };
  const auto expect_values = [&](const Tensor& y, const std::vector<float>& values) {
    const Tensor packed = arena.take(DType::kF32, y.rows, y.cols);
    pass.run(ops::Blend{y, packed});
    const std::vector<float> got = download_floats(*device, packed);
    REQUIRE(got.size() == values.size());
    for (size_t i = 0; i < got.size(); ++i) CHECK(got[i] == Approx(values[i]).margin(1e-5));
  };
  const Tensor x = stream({1, 2, 3, 4, 5, 6, 7, 8}), by_head = stream({1, 2, -std::log(2.0F), 0});
  expect_values(Shift(setup, 4).forward(pass, x), {0, 0, 0, 0, 1, 2, 3, 4});
  expect_values(Scan(setup, 4).forward(pass, x, by_head), {1, 2, 3, 4, 5.5, 7, 10, 12});
  expect_values(HeadSum(setup, 2).forward(pass, x), {3, 7, 11, 15});
  expect_values(Expand(setup, 2).forward(pass, stream({1, 2})), {1, 1, 2, 2});
  expect_values(Sum(setup, -2).forward(pass, x, stream({1, 2, 3, 4})), {-1, 0, -1, 0, -1, 0, -1, 0});
  // PyTorch's values at -1 and 2.
  const std::map<Function, std::vector<float>> values{
      {kGelu, {-0.158808F, 1.954598F}}, {kTanh, {-0.761594F, 0.964028F}},        {kReluSquared, {0, 4}},
      {kEluPlusOne, {0.367879F, 3}},    {kLogSigmoid, {-1.313262F, -0.126928F}}, {kRelu, {0, 2}},
      {kReciprocal, {-1, 0.5F}}};
  for (const auto& [function, y] : values) expect_values(Activation(setup, function).forward(pass, stream({-1, 2})), y);
}

TEST_CASE("a core's rows suit tensor cores, even after a narrow piece") {
  const auto device = open_device({"cpu"});
  std::vector<uintptr_t> offsets;
  device->define<ops::AttentionForward>([&](const ops::AttentionForward& op) {
    for (const Tensor& x : {op.q, op.k, op.v}) offsets.push_back(reinterpret_cast<uintptr_t>(x.data) % 16);
  });
  OwnedArena arena(*device, 1 << 20);
  const Pass pass{*device, arena, DType::kBF16, {1, 2}};
  const ModelConfig model;
  Parameters parameters;
  const MixerSetup setup{model, parameters, ""};
  const Tensor whole = pass.activation(1 + 64);
  pass.run(ops::Zero{whole});
  const auto [beta, x] = Split<2>(setup, {1, 64}).forward(pass, whole);
  Attention(setup, {.heads = {1, 64}}).forward(pass, x, x, x);
  CHECK(offsets == std::vector<uintptr_t>(3, 0));
}

// A small layer with one mistake.
struct Mistaken : Layer {
  Mistaken(const MixerSetup& setup, std::string which) : Layer(setup), mistake(std::move(which)) {
    if (mistake == "same name") const Linear again(*this, "v_proj", 1, 1);
    if (mistake == "count") const Split<3> split(*this, {1, 2});
    if (mistake == "future") const Shift shift(*this, 4, -1);
  }

  Tensor forward(const Pass& pass, const Tensor& x) override {
    const auto [v, g] = in.forward(pass, x);
    if (mistake == "heads") core.forward(pass, v, g, v);
    if (mistake == "decay") decayed.forward(pass, v, v, v, v);
    if (mistake == "narrow first") return gate.forward(pass, g, v);
    const Tensor gated = gate.forward(pass, v, g);
    if (mistake == "twice") return gate.forward(pass, gated, g);
    if (mistake == "after output") return activation.forward(pass, out.forward(pass, gated));
    return mistake == "no output" ? gated : out.forward(pass, gated);
  }

  Tensor backward(const Pass& pass, const Tensor& dy) override {
    const auto [dv, dg] = gate.backward(pass, out.backward(pass, dy));
    if (mistake == "no forward") activation.backward(pass, dv);
    if (mistake == "sum") add_gradients(pass, dv, dg);
    if (mistake == "no backward") return dy;
    return mistake == "order" ? in.backward(pass, dg, dv) : in.backward(pass, dv, dg);
  }

  std::string mistake;
  Linears<2> in{*this, d_model(), {{"v_proj", kWidth}, {"g_proj", 2}}};
  Attention core{*this, {kHeads}};
  DecayedSum decayed{*this, {.keys = kHeads, .head_decay = true}};
  Activation activation{*this, kRelu};
  Product gate{*this};
  Output out{*this, kWidth};
};

void plan_with_mistake(const std::string& mistake) {
  Model model(one_layer_of("kda", factory_of<Mistaken>(mistake)).model);
  const auto device = open_device({"cpu"});
  Arena arena = Arena::for_planning();
  model.parameters().bind(arena, {});
  const Tensor ids = arena.take(DType::kI32, 4, 1);
  model.forward_backward({*device, arena, DType::kF32, {1, 4}}, {ids, ids, arena.take(DType::kF32, 4, 1)}, {});
}

TEST_CASE("a mistake in a layer is named when planning") {
  CHECK_NOTHROW(plan_with_mistake(""));
  CHECK_THROWS_WITH(plan_with_mistake("heads"), mentions("parts_test.cpp:"));
  for (const auto& mistake : std::map<std::string, std::string>{
           {"same name", "model.layers.0.mixer.v_proj.weight is taken"},
           {"count", "declared with <3>, but given 2 widths"},
           {"future", "may not see later tokens"},
           {"heads", "Attention in model.layers.0.mixer: k has 2 channels, but needs 16: 2 heads of 8"},
           {"decay", "log_decay has 16 channels, but needs 2; with head_decay = false it would need 16"},
           {"narrow first", "put the wider one first"},
           {"twice", "declare another part for each use"},
           {"after output", "comes from an Output"},
           {"no output", "forward returned a stream of [4, 16], but must return [4 tokens, d_model = 12]"},
           {"no forward", "its forward did not run"},
           {"sum", "the two have 16 and 2 channels"},
           {"no backward", "never calls its backward"},
           {"order",
            "Linears in model.layers.0.mixer: gradient 1 of 2 has 2 channels, but that result of forward has 16"}}) {
    CHECK_THROWS_AS(plan_with_mistake(mistake.first), InputError);
    CHECK_THROWS_WITH(plan_with_mistake(mistake.first), mentions(mistake.second));
  }
}

}  // namespace
}  // namespace facet::parts
