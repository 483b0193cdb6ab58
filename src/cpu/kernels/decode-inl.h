// The mixers one token at a time, for decoding. The equations are those of their forward kernels.

namespace facet::cpu::HWY_NAMESPACE {

// One head's part of a stream that may have history.
class PastStream {
 public:
  PastStream(const Tensor& stream, const Head& head)
      : rows_(head.of(stream, {0, stream.rows})), earlier_(stream.rows - head.shape.sequences.length) {}

  Row operator[](int64_t row) const { return {rows_, row}; }
  Tensor at(Range rows) const { return rows_at(rows_, rows); }
  // The rows in new token t's window.
  Range window(int64_t t, int64_t size) const { return reach({earlier_ + t, earlier_ + t + 1}, size); }

 private:
  Tensor rows_;
  int64_t earlier_;
};

constexpr int64_t kDecodeKeys = 64;

struct SoftmaxDecodeWork {
  SoftmaxDecodeWork(Arena& arena, int64_t dim)
      : z(take_vector(arena, dim)),
        y(take_vector(arena, dim)),
        sum(take_vector(arena, dim)),
        p(take_vector(arena, kDecodeKeys)) {}

  float *z, *y, *sum, *p;

  // Leaves in y the values weighted by 2^(z . k), for a block of keys, and returns its factor in the average.
  float attend(const PastStream& k, const PastStream& v, Range keys, RunningAverage& average) const {
    const int64_t dim = k[0].size();
    const Matrix scores{p, 1, round_up(keys.size(), kLanes), 0};
    fill(scores, -kInfinity);
    for (int64_t j = keys.begin; j < keys.end; ++j) p[j - keys.begin] = dot(as_row(z, dim), k[j]);
    const float max = *std::max_element(p, p + keys.size());
    for (int64_t j = 0; j < scores.cols; j += kLanes) store(exp2(load(p + j) - splat(max)), p + j);
    clear(y, dim);
    float total = 0;
    for (int64_t j = keys.begin; j < keys.end; ++j) {
      const Row value = v[j];
      total += p[j - keys.begin];
      for (int64_t i = 0; i < dim; i += kLanes) add_product_to(y + i, splat(p[j - keys.begin]), value.load(i));
    }
    return average.admit(max, total);
  }
};

// WinSimp, or without r and u attention: one anchor of all ones.
inline void softmax_decode(const ops::WinSimpForward& op, float scale, Team team, Arena& scratch) {
  const int64_t dim = op.shape.head_dim, count = op.shape.sequences.length;
  const Copies<SoftmaxDecodeWork, int64_t> works(scratch, team.size(), dim);
  if (scratch.planning()) return;
  team.run(op.shape.heads * count, [&](int64_t task, int thread) {
    const int64_t t = task % count;
    const Head head{op.shape, task / count};
    const PastStream k(op.in.k, head.shared()), v(op.in.v, head.shared()), r(op.in.r, head), u(op.in.u, head);
    const Row q(head.of(op.in.q), t);
    const SoftmaxDecodeWork work = works[thread];
    RunningAverage average(work.sum, dim);
    const Range keys = k.window(t, op.key_window), anchors = op.in.r ? r.window(t, op.anchor_window) : Range{0, 1};
    for (int64_t c = anchors.begin; c < anchors.end; ++c) {
      const auto anchor = [&](const PastStream& stream, int64_t i) { return op.in.r ? stream[c].load(i) : splat(1); };
      for (int64_t i = 0; i < dim; i += kLanes) store(q.load(i) * anchor(r, i) * splat(scale * kLog2E), work.z + i);
      for (int64_t first = keys.begin; first < keys.end; first += kDecodeKeys) {
        const Vec factor = splat(work.attend(k, v, {first, std::min(keys.end, first + kDecodeKeys)}, average));
        for (int64_t i = 0; i < dim; i += kLanes) add_product_to(work.sum + i, load(work.y + i) * anchor(u, i), factor);
      }
    }
    average.finish(Row(head.of(op.o), t));
  });
}

inline void attention_decode(const ops::AttentionDecode& decode, Team team, Arena& scratch) {
  const ops::AttentionForward& op = decode.step;
  softmax_decode({op.shape, {.q = op.q, .k = op.k, .v = op.v}, attention_window(op, op.k.rows), 1, op.o},
                 attention_scale(op.shape), team, scratch);
}

inline void winsimp_decode(const ops::WinSimpDecode& op, Team team, Arena& scratch) {
  softmax_decode(op.step, 1, team, scratch);
}

inline void linsimp_decode(const ops::LinSimpDecode& decode, Team team, Arena& scratch) {
  const ops::LinSimpForward& op = decode.step;
  // It holds one key and one block of anchors at a time.
  LinSimpShape shape(op);
  shape.segments.size = 1;
  shape.window = kAnchorBlock;
  const Copies<FeatureMap, LinSimpShape> maps(scratch, team.size(), shape);
  const Copies<LinSimpWork, LinSimpShape> works(scratch, team.size(), shape);
  if (scratch.planning()) return;
  team.run(op.shape.heads, [&](int64_t h, int thread) {
    const Head head{op.shape, h};
    const PastStream r(op.in.r, head), u(op.in.u, head);
    const Tensor m = decode.m.row_range(h * shape.features, shape.features);
    const FeatureMap map = maps[thread];
    LinSimpWork work = works[thread];
    map.set(op.omega.row_range(h * shape.features, shape.features));
    copy(m, work.m);
    copy(Row(decode.a, h), work.a);
    RunningAverage average(work.sum, shape.dim);
    for (int64_t t = 0; t < op.shape.sequences.length; ++t) {
      work.keys.load(head.of(op.in.k, {t, t + 1}), head.of(op.in.v, {t, t + 1}), map);
      work.write(0);
      copy(Row(head.of(op.in.q), t), work.q);
      const Range window = r.window(t, op.window);
      for (int64_t first = window.begin; first < window.end; first += kAnchorBlock) {
        const Range anchors = anchor_block(first, window.end - 1);
        work.load_anchors(r.at(anchors), u.at(anchors), first);
        work.read(map, anchors, average, {work.y, nullptr});
      }
      average.finish(Row(head.of(op.o), t));
    }
    copy(work.m, m);
    copy(work.a, Row(decode.a, h));
  });
}

inline void kda_decode(const ops::KdaDecode& decode, Team team, Arena& scratch) {
  const ops::KdaForward& op = decode.step;
  const int64_t dim = op.shape.head_dim, values = op.shape.value_size();
  const Matrix vectors = take_matrix(scratch, 3 * team.size(), std::max(dim, values));
  if (scratch.planning()) return;
  team.run(op.shape.heads, [&](int64_t h, int thread) {
    const Head head{op.shape, h};
    float *alpha = vectors[3 * thread], *error = vectors[3 * thread + 1], *o = vectors[3 * thread + 2];
    for (int64_t t = 0; t < op.shape.sequences.length; ++t) {
      const Row q(head.shared().of(op.q), t), k(head.shared().of(op.k), t), log_decay(head.of(op.log_decay), t);
      for (int64_t i = 0; i < dim; i += kLanes)
        store(exp(op.head_decay() ? splat(log_decay.get(0)) : log_decay.load(i)), alpha + i);
      copy(Row(head.of(op.v), t), error);
      for (int64_t d = 0; d < dim; ++d) {
        const Row state(decode.state, h * dim + d);
        const Vec weight = splat(-alpha[d] * k.get(d));
        for (int64_t i = 0; i < values; i += kLanes) add_product_to(error + i, weight, state.load(i));
      }
      clear(o, values);
      for (int64_t d = 0; d < dim; ++d) {
        const Row state(decode.state, h * dim + d);
        const Vec decay = splat(alpha[d]), write = splat(op.beta.row<float>(t)[h] * k.get(d)), read = splat(q.get(d));
        for (int64_t i = 0; i < values; i += kLanes) {
          const Vec updated = mul_add(write, load(error + i), decay * state.load(i));
          state.store(updated, i);
          add_product_to(o + i, read, updated);
        }
      }
      copy(o, Row(head.of(op.o), t), attention_scale(op.shape));
    }
  });
}

}  // namespace facet::cpu::HWY_NAMESPACE
