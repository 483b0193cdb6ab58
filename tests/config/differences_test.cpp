#include "config/internal/differences.h"

#include <fmt/ranges.h>

#include "facet/model/mixer.h"
#include "support/catch.h"

namespace facet {
namespace {

using Overrides = std::vector<std::string>;

Config hybrid_with(const Overrides& overrides) {
  return parse_config(R"({"model": {"n_layers": 4, "layout": ["local", "kda"],
                                    "variants": {"local": {"kind": "attention", "window": 8}}},
                          "train": {"context": 4, "batch_tokens": 8, "steps": 10}})",
                      "test", overrides, mixer_kinds());
}

std::string keys_in(const Changes& changes) {
  std::vector<std::string> keys;
  for (const auto& change : changes) keys.push_back(change.first);
  return fmt::format("{}", fmt::join(keys, " "));
}

std::string differing(const Overrides& before, const Overrides& after) {
  return keys_in(differences({hybrid_with(before)}, {hybrid_with(after)}));
}

TEST_CASE("another spelling of the same run is no difference") {
  for (const Overrides& same :
       std::vector<Overrides>{{"model.winsimp.heads=1", "model.gated_deltanet.heads=1"},
                              {"model.attention.window=3"},
                              {"model.attention.kv_heads=6", "model.attention.rope_base=10000"},
                              {R"(model.variants.spare={"kind": "kda", "heads": 1})"},
                              {R"(model.layout=["local", "kda", "local", "kda", "linsimp"])"},
                              {R"(model.layout=["attention", "kda"])", "model.attention.window=8"},
                              {"train.tokens=85"},
                              {"data.document_token=5"}}) {
    INFO(same.front());
    CHECK(differing({}, same).empty());
  }
  CHECK(keys_in(spelled_differences(hybrid_with({}).resolved, hybrid_with({"model.winsimp.heads=1"}).resolved)) ==
        "model.winsimp.heads");
}

TEST_CASE("a difference in a layer is named by its key") {
  CHECK(differing({}, {"model.kda.input_conv=2"}) == "model.kda.input_conv");
  CHECK(differing({}, {"model.attention.kv_heads=2"}) == "model.variants.local.kv_heads");
  CHECK(differing({}, {"model.variants.local.kind=linsimp"}) == "model.variants.local.kind");
  CHECK(differing({}, {R"(model.layout=["attention", "kda"])"}) == "model.layout");
  CHECK(differing({}, {R"(model.layout=["local", "kda", "local", "local"])"}) == "model.layout");
  CHECK(differing({}, {"model.n_layers=5", "train.tokens=88"}) == "model.n_layers train.steps");
}

TEST_CASE("the document token counts under masking alone") {
  const std::string mask = "train.mask_documents=true";
  CHECK(differing({mask, "data.document_token=1"}, {mask, "data.document_token=2"}) == "data.document_token");
  CHECK(differing({"data.document_token=1"}, {mask, "data.document_token=2"}) == "train.mask_documents");
  CHECK(differing({mask, "data.document_token=1"}, {mask}).empty());
}

TEST_CASE("data is compared by content where that is known") {
  const Config here = hybrid_with({"data.train=here"});
  const Config there = hybrid_with({"data.train=there", "data.format=npy"});
  const Fingerprints one{{"data.train", "1"}};
  const Fingerprints two{{"data.train", "2"}};
  CHECK(keys_in(differences({here, &one}, {there, &one})).empty());
  CHECK(keys_in(differences({here, &one}, {here, &two})) == "data.train");
  CHECK(keys_in(differences({here, &one}, {there})) == "data.format data.train");
}

}  // namespace
}  // namespace facet
