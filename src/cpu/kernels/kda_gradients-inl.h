// The gradients of one chunk of the delta rule, given S, G, the gradient of the state that leaves it, and X = M^T dN.
// With P = dO N^T, R = -X N^T, and sums over j < i:
//   a_i = (dO S^T)_i * e_i + sum_j P_ij k_j * E_ij         r_i = -(X S^T)_i * e_i + sum_j R_ij k_j * E_ij
//   c_j = sum_i (P_ij q_i + R_ij beta_i k_i) * E_ij        f_j = (N G^T)_j * E_Cj
//   dq_i = a_i + P_ii k_i,  dk_i = beta_i r_i + c_i + f_i + P_ii q_i,  dv = beta X,  dbeta = X . v + r . k
//   dlog_decay_t = sum_{i >= t} (q * a + k * (beta r - c))_i + sum_{j < t} (k * f)_j + e_C * rowsum(S * G)
// The last line leaves out the terms that would cancel, so it stays accurate when the decay is strong.

namespace facet::cpu::HWY_NAMESPACE {

// S and G are held as their transposes [V, D], which is how most of these products take them.
struct KdaGradientWork {
  KdaGradientWork(Arena& arena, const KdaShape& shape)
      : chunk(arena, shape),
        values(take_matrix(arena, 3 * shape.chunk, shape.values)),
        d_o(values.row_range(shape.chunk, shape.chunk)),
        x(values.row_range(2 * shape.chunk, shape.chunk)),
        spare(take_matrix(arena, shape.chunk, shape.values)),
        kr_t(take_matrix(arena, shape.dim, shape.chunk)),
        flipped(take_matrix(arena, shape.values, shape.chunk)),
        a(take_matrix(arena, 2 * shape.chunk, shape.dim).top(shape.chunk)),
        r(a.row_range(shape.chunk, shape.chunk)),
        c(take_matrix(arena, shape.chunk, shape.dim)),
        f(take_matrix(arena, shape.chunk, shape.dim)),
        dlog_decay(take_matrix(arena, shape.chunk, shape.head_decay ? 1 : shape.dim)),
        dq(take_matrix(arena, shape.chunk, shape.dim)),
        dk(take_matrix(arena, shape.chunk, shape.dim)),
        p(take_matrix(arena, 2 * shape.chunk, shape.chunk).top(shape.chunk)),
        minus_r(p.row_range(shape.chunk, shape.chunk)),
        e(take_matrix(arena, shape.head_decay ? shape.chunk : 0, shape.chunk)),
        through(take_vector(arena, shape.dim)),
        crossing(take_vector(arena, shape.chunk)),
        dbeta(take_vector(arena, shape.chunk)) {}

  KdaChunk chunk;
  // Matrices that meet the same factor lie one above the other: -beta X, dO and X in `values`; a and r; p and minus_r.
  Matrix values, d_o, x, spare, kr_t, flipped, a, r, c, f, dlog_decay;
  Matrix dq, dk;  // Summed over the heads that share them.
  Matrix p, minus_r, e;
  float* through;  // rowsum(S * G)
  float* crossing;
  float* dbeta;
};

// Finishes a, r and c for one vector of channels, from dO S^T and X S^T. It takes two rows at a time, and leaves the
// second's own decay out of e.
inline HWY_NOINLINE void kda_pair_gradients(const KdaGradientWork& w, int64_t d) {
  const int64_t rows = w.c.rows, stride = w.c.stride;  // Of every [C, D] matrix.
  const float *q = w.chunk.q.data + d, *k = w.chunk.k.data + d, *decay = w.chunk.decay.data + d, *beta = w.chunk.beta;
  float *a = w.a.data + d, *r = w.r.data + d, *c = w.c.data + d;
  const Matrix p = w.p, minus_r = w.minus_r;
  for (int64_t i = 0; i < rows; i += 2) {
    const int64_t first = i * stride, second = first + stride;
    const float *p0 = p[i], *p1 = p[i + 1], *s0 = minus_r[i], *s1 = minus_r[i + 1];
    const Vec q0 = load(q + first), k0 = load(k + first) * splat(-beta[i]);
    const Vec q1 = load(q + second) * load(decay + second);
    const Vec k1 = load(k + second) * splat(-beta[i + 1]) * load(decay + second);
    Vec a0 = zeros(), r0 = zeros(), a1 = splat(p1[i]) * load(k + first), r1 = splat(s1[i]) * load(k + first);
    Vec e = load(decay + first);
    store(mul_add(splat(p1[i]), q1, splat(s1[i]) * k1), c + first);
    store(zeros(), c + second);
    for (int64_t j = i - 1, at = first - stride; j >= 0; --j, at -= stride) {
      const Vec key = load(k + at) * e;
      const Vec from_q0 = splat(p0[j]), from_k0 = splat(s0[j]);
      a0 = mul_add(from_q0, key, a0);
      r0 = mul_add(from_k0, key, r0);
      const Vec from_first = mul_add(from_q0, q0, from_k0 * k0);
      const Vec from_q1 = splat(p1[j]), from_k1 = splat(s1[j]);
      a1 = mul_add(from_q1, key, a1);
      r1 = mul_add(from_k1, key, r1);
      add_product_to(c + at, from_first + mul_add(from_q1, q1, from_k1 * k1), e);
      e *= load(decay + at);
    }
    store(mul_add(load(a + first), e, a0), a + first);
    store(hn::Neg(mul_add(load(r + first), e, r0)), r + first);
    store(mul_add(load(a + second), e, a1) * load(decay + second), a + second);
    store(hn::Neg(mul_add(load(r + second), e, r1) * load(decay + second)), r + second);
  }
}

// For one vector of channels: dlog_decay, dq in place of a, and dk in place of c.
inline HWY_NOINLINE void kda_combine(const KdaGradientWork& w, int64_t d) {
  const int64_t rows = w.c.rows, stride = w.c.stride, diagonal = w.p.stride + 1;
  const float *qs = w.chunk.q.data, *ks = w.chunk.k.data, *decay = w.chunk.decay.data, *r = w.r.data, *p = w.p.data;
  const float *beta = w.chunk.beta, *carried = w.chunk.carried;
  float *as = w.a.data, *cs = w.c.data, *fs = w.f.data, *dlog_decay = w.dlog_decay.data;
  Vec until = splat(1.0F), after = zeros();
  for (int64_t t = rows - 1, at = t * stride + d; t >= 0; --t, at -= stride) {
    const Vec q = load(qs + at), k = load(ks + at), own = splat(p[t * diagonal]);
    const Vec a = load(as + at), c = load(cs + at), f = load(fs + at) * until;
    const Vec beta_r = load(r + at) * splat(beta[t]);
    // At a document's start the sum is zero, but for rounding, which the document before it must not inherit.
    after += mul_add(q, a, k * (beta_r - c));
    if (HWY_UNLIKELY(carried[t] == 0)) after = zeros();
    store(after, dlog_decay + at);
    store(mul_add(own, k, a), as + at);
    store(mul_add(own, q, beta_r + c + f), cs + at);
    store(k * f, fs + at);
    until *= load(decay + at);
  }
  Vec before = until * load(w.through + d);
  for (int64_t at = d; at < rows * stride; at += stride) {
    add_to(dlog_decay + at, before);
    before += load(fs + at);
  }
}

// to[t] += a[t] . b[t], for each row t. The rows are a multiple of kAbreast.
inline HWY_NOINLINE void add_row_dots(const Matrix a, const Matrix b, float* to) {
  for (int64_t t = 0; t < a.rows; t += kAbreast) {
    Vecs sums;
    abreast([&](int r) { sums[r] = zeros(); });
    for (int64_t i = 0; i < a.cols; i += kLanes)
      abreast([&](int r) { sums[r] = mul_add(load(a[t + r] + i), load(b[t + r] + i), sums[r]); });
    abreast([&](int r) { to[t + r] += lane_sum(sums[r]); });
  }
}

// to = the column sums of a * b, a few rows at a time, as they may be too many for the first-level cache.
inline HWY_NOINLINE void find_column_dots(const Matrix a, const Matrix b, float* to) {
  clear(to, a.cols);
  const int64_t most = a.rows / kAbreast * kAbreast;
  for (int64_t t = 0; t < most; t += kAbreast) {
    for (int64_t i = 0; i < a.cols; i += kLanes) {
      Vec sum = zeros();
      abreast([&](int r) { sum = mul_add(load(a[t + r] + i), load(b[t + r] + i), sum); });
      add_to(to + i, sum);
    }
  }
  if (most < a.rows) add_column_dots(a.at({most, a.rows}), b.at({most, a.rows}), 1, to);
}

// Each of these two starts from a = dO S^T, r = X S^T and f = N G^T, and leaves dq in a, dk in c, dlog_decay and dbeta.
inline void channel_decay_gradients(const KdaGradientWork& w) {
  const Matrix& k = w.chunk.k;
  for (int64_t d = 0; d < k.cols; d += kLanes) {
    kda_pair_gradients(w, d);
    kda_combine(w, d);
  }
  clear(w.dbeta, k.rows);
  add_row_dots(w.r, k, w.dbeta);
}

// With T = beta R * E below the diagonal, the sums over pairs are (P * E) K for dq and (P * E)^T Q + (T + T^T) K for
// dk. dlog_decay_t is the sum over all that crosses t: from S or a position before t, to G or a position from t on.
inline HWY_NOINLINE void head_decay_gradients(const KdaGradientWork w, const KdaSaved::Chunk kept) {
  const KdaChunk& chunk = w.chunk;
  const HeadDecays& decays = chunk.shared;
  const int64_t size = chunk.k.rows, dim = chunk.k.cols;
  decays.pair_decays(w.e);
  // crossing[j] is from position j, and from_state from S, to G and to the positions that the loop has passed.
  for (int64_t j = 0; j < size; ++j) w.crossing[j] = decays.until[j] * dot(chunk.k[j], w.f[j], dim);
  float from_state = decays.whole() * std::accumulate(w.through, w.through + dim, 0.0F);
  for (int64_t i = size - 1; i >= 0; --i) {
    const float since = decays.since[i], beta = chunk.beta[i], erased = since * dot(chunk.k[i], w.r[i], dim);
    from_state += since * dot(chunk.q[i], w.a[i], dim) - beta * erased;
    for (int64_t d = 0; d < dim; d += kLanes) {
      store(load(w.a[i] + d) * splat(since), w.a[i] + d);
      store(hn::MulSub(load(w.f[i] + d), splat(decays.until[i]), load(w.r[i] + d) * splat(beta * since)), w.c[i] + d);
    }
    Vec from_chunk = zeros(), overlaps = zeros();
    for (int64_t j = 0; j < size; j += kLanes) {
      const int64_t earlier = std::max<int64_t>(0, i - j);
      const Vec p = load(w.p[i] + j), minus_r = load(w.minus_r[i] + j), e = load(w.e[i] + j);
      const Vec overlap = minus_r * load(kept.overlap[i] + j);
      const Vec crossing = load(w.crossing + j) + hn::MulSub(p, load(kept.a[i] + j), overlap * splat(beta));
      store(crossing, w.crossing + j);
      from_chunk += first_lanes(crossing, earlier);
      overlaps += overlap;
      store(p * e, w.p[i] + j);
      store(first_lanes(minus_r * e * splat(-beta), earlier), w.minus_r[i] + j);
    }
    w.dlog_decay[i][0] = from_state + lane_sum(from_chunk);
    w.dbeta[i] = -erased - lane_sum(overlaps);
  }
  const Matrix& symmetric = w.e;
  transpose(w.minus_r, symmetric);
  add(w.minus_r, symmetric);
  multiply_add(w.a, w.p, chunk.k);
  multiply_add(w.c, transposed(w.p), chunk.q);
  multiply_add(w.c, symmetric, chunk.k);
}

// One head's part of each stream and of each gradient.
struct KdaGradientStreams : KdaStreams {
  KdaGradientStreams(const ops::KdaBackward& op, const Head& head)
      : KdaStreams(op.forward, head),
        d_o(head.of(op.d_o)),
        dq(head.shared().of(op.dq)),
        dk(head.shared().of(op.dk)),
        dv(head.of(op.dv)),
        dlog_decay(head.of(op.dlog_decay)),
        dbeta(head.of(op.dbeta)) {}

  Tensor d_o, dq, dk, dv, dlog_decay, dbeta;
};

// Writes a head's own gradients, and leaves its dq in w.a and its dk in w.c. The chunk, dO and X are in w already.
inline HWY_NOINLINE void kda_chunk_backward(const KdaGradientStreams& io, Range positions, const KdaSaved::Chunk& kept,
                                            const Matrix& state, const Matrix& dstate, const KdaGradientWork& w) {
  const int64_t both = 2 * w.a.rows;
  const Tensor dlog_decay = rows_at(io.dlog_decay, positions), dbeta = rows_at(io.dbeta, positions);
  multiply_fetching({}, w.f, kept.n, dstate, {rows_at(io.v, positions), dlog_decay});
  multiply_fetching({}, w.a.top(both), w.d_o, state, {rows_at(io.dv, positions), rows_at(io.dq, positions)});
  find_column_dots(state, dstate, w.through);
  transpose(kept.n, w.flipped);
  multiply_fetching({}, w.p.top(both), w.d_o, w.flipped, {rows_at(io.dk, positions)});
  if (w.chunk.head_decay) {
    head_decay_gradients(w, kept);
    for (int64_t t = 0; t < positions.size(); ++t) *dlog_decay.row<float>(t) = w.dlog_decay[t][0];
  } else {
    channel_decay_gradients(w);
    copy(w.dlog_decay, dlog_decay);
  }

  copy(rows_at(io.v, positions), w.spare);
  add_row_dots(w.x, w.spare, w.dbeta);
  for (int64_t t = 0; t < positions.size(); ++t) *dbeta.row<float>(t) = w.dbeta[t];
  scale_rows(w.x, w.chunk.beta, w.spare);
  copy(w.spare, rows_at(io.dv, positions));
}

}  // namespace facet::cpu::HWY_NAMESPACE
