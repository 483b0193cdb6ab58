#pragma once

#include <functional>
#include <string>
#include <vector>

#include "facet/ops/device.h"

namespace facet {

class Trial;

// Some ops on seeded inputs. The same body runs on the reference and on the device under test.
struct OpCase {
  std::string name;  // Starts with the op family, as in "kda/bf16 T=65 D=64".
  std::function<void(Trial&)> body;
};

struct OpResult {
  std::string name;
  std::string worst_output;  // The one nearest to its tolerance, or furthest past it.
  // Its relative L2 error, or the RMS error where the right answer is zero. A tenth of its worst row's, if that is
  // more.
  double error = 0;
  double tolerance = 0;
  bool refused = false;  // The device does not honour what the case needs. No model can reach such a kernel either.

  bool passed() const { return error <= tolerance; }
};

// Every built-in op in both precisions, at ordinary, awkward and the paper's head shapes.
std::vector<OpCase> all_op_cases();

// Small ops whose rows lie so far apart that offsets pass 2^31 elements. Each reserves 9 GiB and touches little of it.
std::vector<OpCase> large_offset_op_cases();

enum class MixerInputs {
  kOrdinary,
  kZeroRows,        // Some rows of q, k and r are all zero.
  kSharp,           // Queries are ten times their usual size.
  kNoDecay,         // KDA's log decay is exactly 0.
  kStrongDecay,     // It is near -20.
  kMixedDecay,      // It runs from -0.001 to -30 between channels and tokens.
  kRepeatedKeys,    // KDA's keys are identical, with beta near 1.
  kLaterChange,     // The forward pass runs twice, with different later tokens, and the earlier bits must agree.
  kLongMemory,      // KDA's channels keep their slow decays and beta is small, so the first token counts at the last.
  kOtherDocuments,  // Like kLaterChange, but every second document changes, and the bits of the rest must agree.
};

// One mixer, forward and backward, at a given shape.
struct MixerCase {
  std::string kind;  // attention, kda, linsimp or winsimp
  DType dtype = DType::kF32;
  Sequences sequences;
  int64_t heads = 1;
  int64_t head_dim = 0;
  int64_t features = 0;    // LinSimp only.
  int64_t window = 0;      // The anchor window of LinSimp and WinSimp.
  int64_t key_window = 0;  // WinSimp only.
  MixerInputs inputs = MixerInputs::kOrdinary;
  int64_t key_heads = 0;                 // As in MixerShape.
  int64_t value_dim = 0;                 // Likewise.
  bool head_decay = false;               // KDA with one decay for each head.
  int64_t attention_window = 0;          // 0 for the whole prefix.
  std::vector<int64_t> document_starts;  // Rows, in order. With any, the ops are given documents.
};
OpCase mixer_case(const MixerCase& shape);

// For Mixer::op_cases: a core at a layer's head shape and options, on one group of heads. The cases choose their own
// sequences, with long memory and with documents.
std::vector<OpCase> training_cases(const MixerCase& shape);

// Long enough that a GPU's scan over KDA's chunks has several in each segment, as it does in training.
inline constexpr Sequences kLongKdaSequences{1, 3100};

// Runs a case on `device` and on the reference, and compares every output.
OpResult check_op_case(const OpCase& op_case, Device& device);

}  // namespace facet
