// The shapes at which the mixers' cores are tried. Only these and the kernels know where chunks and tiles end.

#include <algorithm>

#include "ops/selftest/cases.h"

namespace facet {
namespace selftest {
namespace {

// Boundaries at, before and after the edge of any chunk or tile, one-token documents, and one of several chunks.
MixerCase in_documents(MixerCase c, MixerInputs inputs = MixerInputs::kLongMemory) {
  c.sequences = {1, 290};
  c.document_starts = {1, 31, 63, 64, 65, 128, 289};
  c.inputs = inputs;
  return c;
}

// Several segments, all of which count at the end. The windows only keep the reference quick.
MixerCase with_long_memory(MixerCase c) {
  c.sequences = c.kind == "kda" ? kLongKdaSequences : Sequences{1, 530};
  c.window = std::min<int64_t>(c.window, 3);
  c.key_window = std::min<int64_t>(c.key_window, 300);
  c.inputs = MixerInputs::kLongMemory;
  return c;
}

void add_document_cases(std::vector<OpCase>& cases, MixerCase c) {
  cases.push_back(mixer_case(in_documents(c, MixerInputs::kOtherDocuments)));
  c.sequences = {2, 70};
  c.document_starts = {15, 16, 17, 47, 70, 103, 134};
  cases.push_back(mixer_case(c));
}

// `paper` has the paper's head shape.
void add_cases_of(std::vector<OpCase>& cases, const MixerCase& paper) {
  // fp32 kernels have no special shapes, so most of their cases can be small.
  MixerCase base = paper;
  if (paper.dtype == DType::kF32) base = {paper.kind, paper.dtype, {}, 1, 32, 32, 16, 40};
  const auto add = [&](MixerCase c, Sequences sequences, MixerInputs inputs = MixerInputs::kOrdinary) {
    c.sequences = sequences;
    c.inputs = inputs;
    cases.push_back(mixer_case(c));
  };

  std::ranges::move(training_cases(paper), std::back_inserter(cases));
  add_document_cases(cases, base);
  for (const int64_t length : {1, 2, 3, 15, 17, 63, 64, 65}) add(base, {1, length});
  add(base, {1, 40}, MixerInputs::kZeroRows);
  add(base, {1, 80}, MixerInputs::kLaterChange);
  if (paper.kind == "kda") {
    for (const MixerInputs inputs :
         {MixerInputs::kNoDecay, MixerInputs::kStrongDecay, MixerInputs::kMixedDecay, MixerInputs::kRepeatedKeys}) {
      add(base, {1, 83}, inputs);
    }
  } else {
    add(base, {1, 40}, MixerInputs::kSharp);
  }

  // The other head size with kernels of its own, and several heads and sequences.
  const MixerCase other{paper.kind, paper.dtype, {}, 2, 192 - paper.head_dim, 64, 20, 24};
  add(other, {2, 35});
  if (paper.dtype == DType::kBF16) {
    MixerCase narrow = other;
    narrow.heads = 1;
    narrow.window = 5;
    add_document_cases(cases, narrow);
  }
  // Nothing a multiple of anything, and long enough for several blocks of any kernel.
  MixerCase odd{paper.kind, paper.dtype, {2, 37}, 3, 10, 7, 5, 11};
  cases.push_back(mixer_case_in(RowLayout::kMisaligned, odd));
  odd.document_starts = {3, 4, 33, 50};
  cases.push_back(mixer_case_in(RowLayout::kMisaligned, odd));
  add({paper.kind, paper.dtype, {}, 1, 8, 12, 3, 130}, {1, 530});
  add({paper.kind, paper.dtype, {}, 1, 136, 136, 3, 9}, {1, 19});
  if (paper.window > 0) {
    add({paper.kind, paper.dtype, {}, 1, base.head_dim, 64, 1, 1}, {1, 20});
    add({paper.kind, paper.dtype, {}, 1, base.head_dim, 64, 75, 75}, {1, 75});
  }
}

void add_attention_options(std::vector<OpCase>& cases, DType dtype) {
  const auto add = [&](MixerCase c) {
    c.kind = "attention";
    c.dtype = dtype;
    cases.push_back(mixer_case(c));
  };
  for (const int64_t dim : {12, 64, 128}) {
    if (dtype == DType::kF32 && dim == 128) continue;
    add({.sequences = {2, 70}, .heads = 4, .head_dim = dim, .key_heads = 2});
    add({.sequences = {1, 270}, .head_dim = dim, .attention_window = 130});
    const MixerCase all{.heads = 3, .head_dim = dim, .key_heads = 1, .attention_window = 70};
    add(in_documents(all, dim == 128 ? MixerInputs::kOtherDocuments : MixerInputs::kOrdinary));
  }
  for (const int64_t window : {1, 2, 64, 65, 500})
    add({.sequences = {1, 135}, .head_dim = 64, .attention_window = window});
  add({.sequences = {1, 135}, .head_dim = 64, .inputs = MixerInputs::kSharp, .attention_window = 9});
}

void add_delta_rule_options(std::vector<OpCase>& cases, DType dtype) {
  const auto add = [&](MixerCase c) {
    c.kind = "kda";
    c.dtype = dtype;
    cases.push_back(mixer_case(c));
  };
  const int64_t usual = dtype == DType::kF32 ? 32 : 64;
  for (const MixerInputs inputs : {MixerInputs::kNoDecay, MixerInputs::kStrongDecay, MixerInputs::kMixedDecay,
                                   MixerInputs::kRepeatedKeys, MixerInputs::kLaterChange, MixerInputs::kZeroRows}) {
    add({.sequences = {1, 83}, .head_dim = usual, .inputs = inputs, .head_decay = true});
  }
  for (const int64_t length : {1, 64, 65}) add({.sequences = {1, length}, .head_dim = usual, .head_decay = true});
  for (const auto& [dim, values] : {std::pair{10, 14}, {20, 6}, {64, 128}, {128, 64}, {128, 256}}) {
    if (dtype == DType::kF32 && dim == 128) continue;
    add({.sequences = {1, 70}, .heads = 2, .head_dim = dim, .key_heads = 1, .value_dim = values, .head_decay = true});
  }
  add({.sequences = {2, 70}, .heads = 4, .head_dim = usual, .key_heads = 2, .head_decay = true});
  add({.sequences = {1, 70}, .heads = 2, .head_dim = usual, .key_heads = 1, .value_dim = 2 * usual});
  add({.sequences = {1, 700}, .head_dim = usual, .inputs = MixerInputs::kLongMemory, .head_decay = true});
  const MixerCase all{.heads = 2, .head_dim = usual, .key_heads = 1, .value_dim = 2 * usual, .head_decay = true};
  add(in_documents(all));
  add(in_documents(all, MixerInputs::kOtherDocuments));
}

}  // namespace

void add_mixer_cases(std::vector<OpCase>& cases, DType dtype) {
  add_cases_of(cases, {.kind = "attention", .dtype = dtype, .head_dim = 128});
  add_cases_of(cases, {.kind = "kda", .dtype = dtype, .head_dim = 128});
  add_cases_of(cases, {.kind = "linsimp", .dtype = dtype, .head_dim = 64, .features = 128, .window = 64});
  add_cases_of(cases, {.kind = "winsimp", .dtype = dtype, .head_dim = 64, .window = 32, .key_window = 512});
  add_attention_options(cases, dtype);
  add_delta_rule_options(cases, dtype);
}

}  // namespace selftest

std::vector<OpCase> training_cases(const MixerCase& shape) {
  MixerCase ordinary = shape;
  ordinary.heads = shape.key_heads > 0 ? shape.heads / shape.key_heads : 1;
  ordinary.key_heads = ordinary.heads > 1 ? 1 : 0;
  ordinary.sequences = {1, 150};
  ordinary.window = std::min<int64_t>(shape.window, 150);
  ordinary.attention_window = std::min<int64_t>(shape.attention_window, 70);
  MixerCase documents = selftest::in_documents(ordinary);
  documents.window = std::min<int64_t>(shape.window, 20);
  return {mixer_case(ordinary), mixer_case(selftest::with_long_memory(ordinary)), mixer_case(documents)};
}

}  // namespace facet
