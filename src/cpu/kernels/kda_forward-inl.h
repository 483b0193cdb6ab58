// The delta rule's forward pass. Where there are too few heads for the threads, all chunks first find A and M, which
// need no state. The columns of S do not mix, so the pass along the sequence then splits into strips of them.

namespace facet::cpu::HWY_NAMESPACE {

struct KdaWork {
  KdaWork(Arena& arena, const KdaShape& shape)
      : chunk(arena, shape),
        state(take_matrix(arena, shape.dim, shape.values)),
        error(take_matrix(arena, shape.chunk, shape.values)),
        reads(take_matrix(arena, 2 * shape.chunk, shape.values)),
        n(take_matrix(arena, shape.chunk, shape.values)),
        k_t(take_matrix(arena, shape.dim, shape.chunk)),
        square(take_matrix(arena, shape.chunk, shape.chunk)),
        decayed(take_vector(arena, shape.dim * kLanes)) {}

  KdaChunk chunk;
  Matrix state, error, reads, n, k_t, square;
  float* decayed;  // [D, kLanes]
};

// All ones in the lane, if any, that holds position i, where the first holds position j.
HWY_INLINE hn::Mask<FloatTag> lane_of(int64_t i, int64_t j) {
  return hn::RebindMask(kFloats, hn::Eq(hn::Iota(kInts, 0), hn::Set(kInts, static_cast<int32_t>(i - j))));
}

// kAbreast rows from i of A and of L without beta, for the vector of columns from j. w.decayed holds k_j E_ij as i goes
// up. Each key joins it at its own row, which is among these only if kJoining.
template <bool kJoining>
HWY_NOINLINE void channel_decay_tile(const KdaWork& w, int64_t i, int64_t j, const Matrix a, const Matrix overlap) {
  const int64_t stride = w.chunk.k.stride, dim = w.chunk.k.cols;
  const float *q = w.chunk.q[i], *k = w.chunk.k[i], *decay = w.chunk.decay[i];
  const Matrix k_t = w.k_t.col_range(j, kLanes);
  float* decayed = w.decayed;
  Vecs with_q, with_k;
  hn::Mask<FloatTag> own[kAbreast];
  abreast([&](int r) { with_q[r] = with_k[r] = zeros(); });
  abreast([&](int r) { own[r] = lane_of(i + r, j); });
  for (int64_t d = 0; d < dim; ++d) {
    Vec keys = load(decayed + d * kLanes);
    abreast([&](int r) {
      const Vec factor = splat(decay[r * stride + d]);
      keys = kJoining ? mul_add(keys, factor, hn::IfThenElseZero(own[r], load(k_t[d]))) : keys * factor;
      with_q[r] = mul_add(keys, splat(q[r * stride + d]), with_q[r]);
      with_k[r] = mul_add(keys, splat(k[r * stride + d]), with_k[r]);
    });
    store(keys, decayed + d * kLanes);
  }
  abreast([&](int r) { store(with_q[r], a[i + r] + j); });
  abreast([&](int r) { store(with_k[r], overlap[i + r] + j); });
}

// A, and below the diagonal L without beta, with a decay for each channel.
inline void channel_decay_pairs(const KdaWork& w, const Matrix a, const Matrix overlap) {
  for (int64_t j = 0; j < a.cols; j += kLanes) {
    const int64_t first = j / kAbreast * kAbreast;
    clear(w.decayed, w.k_t.rows * kLanes);
    for (int64_t i = 0; i < first; ++i) store(zeros(), a[i] + j);
    for (int64_t i = first; i < a.rows; i += kAbreast)
      (i < j + kLanes ? channel_decay_tile<true> : channel_decay_tile<false>)(w, i, j, a, overlap);
  }
}

// The same with one decay for a head: (Q K^T) * E, and (K K^T) * E with zeros from the diagonal on.
inline void head_decay_pairs(const KdaWork& w, const Matrix a, const Matrix overlap) {
  multiply(a, w.chunk.q, w.k_t);
  multiply(overlap, w.chunk.k, w.k_t);
  w.chunk.shared.pair_decays(w.square);
  for (int64_t i = 0; i < a.rows; ++i) {
    for (int64_t j = 0; j < a.cols; j += kLanes) {
      const Vec e = load(w.square[i] + j);
      store(load(a[i] + j) * e, a[i] + j);
      store(first_lanes(load(overlap[i] + j) * e, std::max<int64_t>(0, i - j)), overlap[i] + j);
    }
  }
}

// M, by forward substitution.
inline HWY_NOINLINE void invert_pairs(const Matrix overlap, const float* beta, const Matrix m) {
  for (int64_t c = 0; c < m.cols; c += kLanes) {
    const int64_t first = c / kAbreast * kAbreast;
    for (int64_t i = 0; i < first; ++i) store(zeros(), m[i] + c);
    for (int64_t i = first; i < m.rows; i += kAbreast) {
      Vecs sums;
      abreast([&](int r) { sums[r] = zeros(); });
      for (int64_t j = first; j < i; ++j)
        abreast([&](int r) { sums[r] = mul_add(splat(overlap[i + r][j]), load(m[j] + c), sums[r]); });
      abreast([&](int r) {
        const Vec row = hn::NegMulAdd(splat(beta[i + r]), sums[r], hn::IfThenElseZero(lane_of(i + r, c), splat(1.0F)));
        store(row, m[i + r] + c);
        abreast([&](int later) {
          if (later > r) sums[later] = mul_add(splat(overlap[i + later][i + r]), row, sums[later]);
        });
      });
    }
  }
}

// Keeps A and M for the chunk that has been read.
inline HWY_NOINLINE void kda_pairs(const KdaWork& w, const KdaSaved::Chunk& kept) {
  const Matrix overlap = w.chunk.head_decay ? kept.overlap : w.square;
  transpose(w.chunk.k, w.k_t);
  (w.chunk.head_decay ? head_decay_pairs : channel_decay_pairs)(w, kept.a, overlap);
  invert_pairs(overlap, w.chunk.beta, kept.m);
}

// error = beta (error - recalled).
inline HWY_NOINLINE void find_errors(const Matrix error, const Matrix recalled, const float* betas) {
  for (int64_t t = 0; t < error.rows; t += kAbreast) {
    for (int64_t i = 0; i < error.cols; i += kLanes) {
      abreast([&](int r) {
        store(splat(betas[t + r]) * (load(error[t + r] + i) - load(recalled[t + r] + i)), error[t + r] + i);
      });
    }
  }
}

inline void kda_forward(const ops::KdaForward& op, Team team, Arena& scratch) {
  const KdaShape shape(op);
  const Copies<KdaWork, KdaShape> works(scratch, team.size(), shape);
  if (scratch.planning()) return;
  const KdaSaved saved = KdaSaved::in(op.saved, shape);
  const bool whole_heads = heads_fill(op.shape, team);

  const auto along_sequence = [&](const Head& head, Range columns, int thread) {
    const KdaWork w = works[thread];
    const KdaChunk& chunk = w.chunk;
    const KdaStreams in(op, head);
    const Tensor v = strip(in.v, columns), o = strip(in.o, columns);
    const Matrix state = strip(w.state, columns), n = strip(w.n, columns), error = strip(w.error, columns);
    const Matrix reads = strip(w.reads, columns), output = reads.row_range(shape.chunk, shape.chunk);
    fill(state, 0);
    for (int64_t index = 0; index < shape.chunks.per_head(); ++index) {
      const Range positions = shape.chunks.positions(index), next = shape.chunks.positions(index + 1);
      const KdaSaved::Chunk kept = saved.chunk(head, index);
      if (index > 0 && index % kKdaSpan == 0) transpose(state, saved.state(head, index / kKdaSpan).at(columns));
      chunk.read(in, positions);
      if (whole_heads) kda_pairs(w, kept);
      chunk.apply_decay();
      multiply_fetching({}, reads, chunk.readers, state, {rows_at(v, positions), as_tensor(strip(kept.n, columns))});
      copy(rows_at(v, positions), error);
      find_errors(error, reads, chunk.beta);
      multiply_fetching({}, n, kept.m, error, {rows_at(o, positions)});
      copy(n, strip(kept.n, columns));
      multiply_fetching(output, output, kept.a, n,
                        {next.size() > 0 ? saved.chunk(head, index + 1).squares() : Tensor{}});
      copy(output, rows_at(o, positions));
      scale_rows(state, chunk.whole_decay, state);
      multiply_fetching(state, state, transposed(chunk.kr), n,
                        {rows_within(in.q, next), rows_within(in.k, next), rows_within(in.log_decay, next)});
    }
  };
  if (whole_heads) {
    return team.share_out(head_count(op.shape), [&](int64_t index, int thread) {
      along_sequence({op.shape, index}, {0, op.shape.value_size()}, thread);
    });
  }
  shape.chunks.run(team, [&](const Segment& segment, int thread) {
    const KdaWork w = works[thread];
    w.chunk.read({op, segment.head}, segment.positions);
    kda_pairs(w, saved.chunk(segment.head, segment.index));
  });
  run_strips(op.shape, team, along_sequence);
}

}  // namespace facet::cpu::HWY_NAMESPACE
