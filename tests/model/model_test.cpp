#include "facet/model/model.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "facet/ops/host_device.h"
#include "support/catch.h"

namespace facet {
namespace {

ModelConfig shipped(const std::string& name, const std::vector<std::string>& overrides = {}) {
  return load_config(name, overrides, mixer_kinds()).model;
}

std::vector<float> initial(const Model& model, const std::string& name, uint64_t seed = 0) {
  const auto found = std::ranges::find(model.parameters().all(), name, &Parameter::name);
  REQUIRE(found != model.parameters().all().end());
  return found->initial_values(seed);
}

double root_mean_square(const std::vector<float>& x) {
  return std::sqrt(std::inner_product(x.begin(), x.end(), x.begin(), 0.0) / static_cast<double>(x.size()));
}

// Plans one training pass and returns its peak.
int64_t plan(Model& model, Sequences sequences, const BackwardOptions& options) {
  const auto device = make_reference_device();
  Arena weights = Arena::for_planning();
  model.parameters().bind(weights, {});
  const Tensor ids = weights.take(DType::kI32, sequences.tokens(), 1);
  const Batch batch{ids, ids, weights.take(DType::kF32, ids.rows, 1)};
  return planned_bytes(
      [&](Arena& arena) { model.forward_backward({*device, arena, DType::kF32, sequences}, batch, options); });
}

}  // namespace

TEST_CASE("tensors start as documented") {
  const Model model(shipped("kda_linsimp.json"));
  const std::string kda = "model.layers.0.mixer.";
  const std::string linsimp = "model.layers.3.mixer.";
  CHECK(root_mean_square(initial(model, kda + "f_proj.0.weight")) == Approx(0.02).epsilon(0.01));
  CHECK(root_mean_square(initial(model, linsimp + "o_proj.weight")) == Approx(0.02 / std::sqrt(48)).epsilon(0.01));
  CHECK(root_mean_square(initial(model, kda + "q_conv1d.weight")) == Approx(0.5 / std::sqrt(3)).epsilon(0.03));
  CHECK(initial(model, kda + "g_proj.1.bias") == std::vector<float>(768, 0));
  CHECK(initial(model, kda + "o_norm.weight") == std::vector<float>(128, 1));
  const Model quiet(shipped("kda_linsimp.json", {"model.kda.norm_init=0.25"}));
  CHECK(initial(quiet, kda + "o_norm.weight") == std::vector<float>(128, 0.25));
  CHECK(initial(quiet, linsimp + "o_norm.weight") == std::vector<float>(64, 1));
  CHECK(initial(model, linsimp + "tau") == std::vector<float>(6, 8));
  CHECK(initial(model, linsimp + "gamma") == std::vector<float>(6, -2));
  CHECK(initial(model, "model.norm.weight") == std::vector<float>(1024, 1));
  CHECK(std::ranges::all_of(initial(model, kda + "A_log"), [](float a) { return a >= 0 && a <= std::log(16); }));
  const auto [low, high] = std::ranges::minmax(initial(model, kda + "dt_bias"));
  CHECK(std::log1p(std::exp(low)) == Approx(1e-3).epsilon(0.05));
  CHECK(std::log1p(std::exp(high)) == Approx(0.1).epsilon(0.05));
}

TEST_CASE("starting values depend on the seed and the name alone") {
  const Model a(shipped("tiny.json"));
  const Model b(shipped("tiny.json", {"model.layout=attention"}));
  const std::string name = "model.layers.2.mlp.up_proj.weight";
  CHECK(initial(a, name) == initial(b, name));
  CHECK(initial(a, name) != initial(a, name, 1));
  CHECK(initial(a, name) != initial(a, "model.layers.2.mlp.gate_proj.weight"));
}

TEST_CASE("no tensor of tokens by vocabulary exists in training") {
  Model model(shipped("tiny.json", {"model.vocab_size=32000"}));
  CHECK(plan(model, {64, 2048}, {.recompute = true}) < int64_t{131072} * 32000 / 2);
}

TEST_CASE("recomputation keeps about one block") {
  Model model(shipped("kda_linsimp.json"));
  CHECK(plan(model, {1, 16384}, {.recompute = true}) < plan(model, {1, 16384}, {}) / 8);
}

TEST_CASE("each bucket is reported once") {
  Model model(shipped("tiny.json", {GENERATE("model.tie_embeddings=true", "model.tie_embeddings=false")}));
  std::vector<int> reports(model.parameters().buckets().size());
  plan(model, {1, 8}, {.on_bucket_done = [&](size_t bucket) { ++reports.at(bucket); }});
  CHECK(reports == std::vector<int>(reports.size(), 1));
}

TEST_CASE("a model past 2^31 parameters is laid out without overlap") {
  Model model(shipped("attention.json", {"model.d_model=8192", "model.ffn_width=131072", "model.n_layers=2"}));
  Arena arena = Arena::for_planning();
  model.parameters().bind(arena, {.dtype = DType::kBF16, .shards = 3});
  CHECK(model.parameters().non_embedding_count() == 2 * int64_t{8192} * (3 * 131072 + 4 * 768 + 2) + 8192);
  for (const Bucket& bucket : model.parameters().buckets()) {
    CHECK(bucket.weights.cols % (3 * 64) == 0);
    const std::byte* end = bucket.weights.as<std::byte>();
    for (const Parameter* member : bucket.members) {
      CHECK(member->weight.as<std::byte>() - end >= 0);
      end = member->weight.as<std::byte>() + member->weight.bytes();
    }
    CHECK(end - bucket.weights.as<std::byte>() <= bucket.weights.bytes());
  }
}

}  // namespace facet
