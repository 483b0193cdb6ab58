#include "facet/ops/decode.h"
#include "ops/selftest/cases.h"

namespace facet::selftest {
namespace {

// Streams of the new tokens, after `earlier` rows of history.
struct DecodeInputs {
  Trial& t;
  const Sizes& s;

  ops::MixerShape shape() const { return {s.sequences, s.heads, s.head_dim}; }
  Tensor values(const char* name, int64_t earlier = 0, float spread = 1) const {
    return t.input(name, s.dtype, earlier + s.tokens(), s.width(), Trial::normal(0, spread));
  }
  Tensor keys(const char* name, int64_t earlier = 0) const { return values(name, earlier, 0.1F); }
  Tensor output() const { return t.output("o", s.dtype, s.tokens(), s.width()); }
  Tensor state(const char* name, int64_t rows, int64_t cols, float mean) const {
    return t.checked(name, t.parameter(name, rows, cols, Trial::normal(mean)));
  }
};

void decode_attention_case(Trial& t, const Sizes& s) {
  const DecodeInputs in{t, s};
  t.run(ops::AttentionDecode{{in.shape(), in.values("q"), in.values("k", 150), in.values("v", 150), in.output()}});
}

void decode_kda_case(Trial& t, const Sizes& s) {
  const DecodeInputs in{t, s};
  t.run(ops::KdaDecode{{in.shape(), in.keys("q"), in.keys("k"), in.values("v"),
                        t.input("log_decay", DType::kF32, s.tokens(), s.width(), Trial::normal(-0.5F, 0.1F)),
                        t.input("beta", DType::kF32, s.tokens(), s.heads, Trial::normal(0.5F, 0.1F)), in.output()},
                       in.state("state", s.width(), s.head_dim, 0)});
}

// Twice the heads share those keys. The window is once shorter than the history, and once longer.
void decode_window_case(Trial& t, const Sizes& s) {
  const DecodeInputs in{t, s};
  for (const int64_t window : {37, 152}) {
    t.run(ops::AttentionDecode{{.shape = {s.sequences, 2 * s.heads, s.head_dim, s.heads},
                                .q = t.input("q", s.dtype, s.tokens(), 2 * s.width()),
                                .k = in.values("k", 150),
                                .v = in.values("v", 150),
                                .o = t.output("o", s.dtype, s.tokens(), 2 * s.width()),
                                .window = window}});
  }
}

void decode_head_decay_case(Trial& t, const Sizes& s) {
  const DecodeInputs in{t, s};
  const int64_t heads = 2 * s.heads;
  for (const int64_t size : {s.head_dim / 2, 2 * s.head_dim}) {
    const Tensor v = t.input("v", s.dtype, s.tokens(), heads * size);
    t.run(ops::KdaDecode{{.shape = {s.sequences, heads, s.head_dim, s.heads, size},
                          .q = in.keys("q"),
                          .k = in.keys("k"),
                          .v = v,
                          .log_decay = t.input("log_decay", DType::kF32, v.rows, heads, Trial::normal(-0.5F, 0.1F)),
                          .beta = t.input("beta", DType::kF32, v.rows, heads, Trial::normal(0.5F, 0.1F)),
                          .o = t.output_like("o", v)},
                         in.state("state", heads * s.head_dim, size, 0)});
  }
}

// With three new tokens, the first one's window is not yet full and the last one's has moved on.
void decode_linsimp_case(Trial& t, const Sizes& s) {
  constexpr int64_t kFeatures = 19;
  const DecodeInputs in{t, s};
  t.run(ops::LinSimpDecode{{in.shape(),
                            {in.values("q"), in.keys("k"), in.keys("r", 65), in.values("v"), in.values("u", 65)},
                            t.parameter("omega", s.heads * kFeatures, s.head_dim),
                            67,
                            in.output()},
                           in.state("m", s.heads * kFeatures, s.head_dim, 0),
                           in.state("a", s.heads, kFeatures, 10)});
}

void decode_winsimp_case(Trial& t, const Sizes& s) {
  const DecodeInputs in{t, s};
  t.run(ops::WinSimpDecode{
      {in.shape(),
       {in.values("q", 0, 10), in.keys("k", 20), in.keys("r", 3), in.values("v", 20), in.values("u", 3)},
       22,
       5,
       in.output()}});
}

}  // namespace

void add_decode_cases(const Round& round) {
  round.add("decode_attention", "", decode_attention_case);
  round.add("decode_kda", "", decode_kda_case);
  round.add("decode_attention_window", "", decode_window_case);
  round.add("decode_kda_head_decay", "", decode_head_decay_case);
  round.add("decode_linsimp", "", decode_linsimp_case);
  round.add("decode_winsimp", "", decode_winsimp_case);
}

}  // namespace facet::selftest
