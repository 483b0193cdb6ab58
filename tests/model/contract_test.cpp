// What a mixer or kernel that knows nothing of the newer options gets.

#include "facet/core/error.h"
#include "facet/model/model.h"
#include "facet/ops/host_device.h"
#include "facet/ops/streams.h"
#include "model/internal/mixer_kind.h"
#include "support/catch.h"

namespace facet {
namespace {

class OutsideMixer : public Mixer {
 public:
  OutsideMixer(const MixerSetup& /*setup*/, int /*options*/) {}
  void forward(const Pass& /*pass*/, const Tensor& /*x*/, const Tensor& /*y*/) override {}
  void backward(const Pass& /*pass*/, const Tensor& /*x*/, const Tensor& /*dy*/, const Tensor& /*dx*/) override {}
  MixerFlops flops(int64_t /*context*/) const override { return {}; }
};

ModelConfig with_outside_mixer(const std::vector<std::string>& overrides, bool own_input_conv = false) {
  MixerKinds kinds = mixer_kinds();
  kinds["mine"] = [=](Section& section) {
    if (own_input_conv) section.flag("input_conv", false);
    return factory_of<OutsideMixer>(0);
  };
  return parse_config(R"({"model": {"layout": "mine", "n_layers": 1, "d_model": 8}})", "test", overrides, kinds).model;
}

void plan_forward(Model& model, Device& device) {
  Arena arena = Arena::for_planning();
  model.parameters().bind(arena, {});
  model.forward({device, arena, DType::kF32, {1, 16}}, {.inputs = arena.take(DType::kI32, 16, 1)});
}

TEST_CASE("a mixer that has not promised to stop at boundaries is never masked") {
  const std::string convolution = GENERATE("model.mine.input_conv=0", "model.mine.input_conv=3");
  CHECK_NOTHROW(Model(with_outside_mixer({convolution})));
  CHECK_THROWS_WITH(Model(with_outside_mixer({convolution, "train.mask_documents=true"})),
                    mentions("the mixer mine does not stop at document boundaries"));
}

TEST_CASE("an outside mixer gets input_conv, unless it has a key of that name") {
  const auto count = [](const ModelConfig& config) { return Model(config).parameters().trained_count(); };
  const int64_t plain = count(with_outside_mixer({}));
  CHECK(count(with_outside_mixer({"model.mine.input_conv=3"})) == plain + 8 * 3);
  CHECK(count(with_outside_mixer({"model.mine.input_conv=true"}, true)) == plain);
}

TEST_CASE("planning refuses an option that a replaced kernel has not declared") {
  const auto [option, need] =
      GENERATE(std::pair{"train.mask_documents=true", "kDocuments"},
               std::pair{"model.attention.kv_heads=2", "kKeyHeads"}, std::pair{"model.attention.window=4", "kWindow"});
  const auto device = make_reference_device();
  Model plain(with_outside_mixer({"model.layout=attention"}));
  Model model(with_outside_mixer({"model.layout=attention", option}));
  CHECK_NOTHROW(plan_forward(model, *device));
  device->define<ops::AttentionForward>([](const ops::AttentionForward&) {});
  CHECK_NOTHROW(plan_forward(plain, *device));
  CHECK_THROWS_AS(plan_forward(model, *device), InputError);
  CHECK_THROWS_WITH(plan_forward(model, *device), mentions("attention_forward") && mentions(need));
}

TEST_CASE("every built-in kind has a descriptor, and selftest has its checks") {
  for (const auto& kind : mixer_kinds()) CHECK(descriptor_of(kind.first) != nullptr);
  CHECK(descriptor_of("mine") == nullptr);
  CHECK(std::ranges::count(all_op_and_mixer_cases(), "kda/bf16 B=1 T=3100 H=1 D=128 head decay long memory",
                           &OpCase::name) == 1);
}

}  // namespace
}  // namespace facet
