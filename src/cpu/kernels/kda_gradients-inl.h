// The gradients of one chunk of the delta rule, given S, G, the gradient of the state that leaves it, and X = M^T dN.
// With P = dO N^T, R = -X N^T, and sums over j < i:
//   a_i = (dO S^T)_i * e_i + sum_j P_ij k_j * E_ij         r_i = -(X S^T)_i * e_i + sum_j R_ij k_j * E_ij
//   c_j = sum_i (P_ij q_i + R_ij beta_i k_i) * E_ij        f_j = (N G^T)_j * E_Cj
//   dq_i = a_i + P_ii k_i,  dk_i = beta_i r_i + c_i + f_i + P_ii q_i,  dv = beta X,  dbeta = X . v + r . k
//   dlog_decay_t = sum_{i >= t} (q * a + k * (beta r - c))_i + sum_{j < t} (k * f)_j + e_C * rowsum(S * G)
// The last line leaves out the terms that would cancel, so it stays accurate when the decay is strong.

namespace facet::cpu::HWY_NAMESPACE {

// What the strips hand to one chunk.
struct KdaReplay {
  KdaReplay(Arena& arena, const KdaShape& shape)
      : state(take_matrix(arena, shape.dim, shape.values)),
        dstate(take_matrix(arena, shape.dim, shape.values)),
        x(take_matrix(arena, shape.chunk, shape.values)) {}

  Matrix state, dstate, x;
};

struct KdaGradientWork {
  KdaGradientWork(Arena& arena, const KdaShape& shape)
      : chunk(arena, shape),
        flipped(take_matrix(arena, shape.values, std::max(shape.dim, shape.chunk))),
        d_o(take_matrix(arena, shape.chunk, shape.values)),
        dn(take_matrix(arena, shape.chunk, shape.values)),
        a(take_matrix(arena, shape.chunk, shape.dim)),
        r(take_matrix(arena, shape.chunk, shape.dim)),
        c(take_matrix(arena, shape.chunk, shape.dim)),
        f(take_matrix(arena, shape.chunk, shape.dim)),
        dlog_decay(take_matrix(arena, shape.chunk, shape.head_decay ? 1 : shape.dim)),
        dq(take_matrix(arena, shape.chunk, shape.dim)),
        dk(take_matrix(arena, shape.chunk, shape.dim)),
        p(take_matrix(arena, shape.chunk, shape.chunk)),
        minus_r(take_matrix(arena, shape.chunk, shape.chunk)),
        e(take_matrix(arena, shape.head_decay ? shape.chunk : 0, shape.chunk)),
        through(take_vector(arena, shape.dim)),
        crossing(take_vector(arena, shape.chunk)),
        dbeta(take_vector(arena, shape.chunk)) {}

  KdaChunk chunk;
  Matrix flipped, d_o, dn, a, r, c, f, dlog_decay;
  Matrix dq, dk;  // Summed over the heads that share them.
  Matrix p, minus_r, e;
  float* through;  // rowsum(S * G)
  float* crossing;
  float* dbeta;  // r . k
};

// Finishes a, r and c for one vector of channels, from dO S^T and X S^T.
HWY_INLINE void kda_pair_gradients(const KdaGradientWork& w, int64_t d) {
  const KdaChunk& chunk = w.chunk;
  const int64_t stride = chunk.k.stride;  // Of every [C, D] matrix.
  const float* k = chunk.k.data + d;
  const float* decay = chunk.decay.data + d;
  float* c = w.c.data + d;
  for (int64_t i = 0; i < chunk.k.rows; ++i) {
    const float* p = w.p[i];
    const float* minus_r = w.minus_r[i];
    const Vec q = load(chunk.q[i] + d), minus_beta_k = load(k + i * stride) * splat(-chunk.beta[i]);
    Vec e = load(decay + i * stride), a = zeros(), r = zeros();
    store(zeros(), c + i * stride);
    for (int64_t j = i - 1; j >= 0; --j) {
      const Vec key = load(k + j * stride) * e, from_q = splat(p[j]), from_k = splat(minus_r[j]);
      a = mul_add(from_q, key, a);
      r = mul_add(from_k, key, r);
      add_product_to(c + j * stride, mul_add(from_q, q, from_k * minus_beta_k), e);
      e *= load(decay + j * stride);
    }
    store(mul_add(load(w.a[i] + d), e, a), w.a[i] + d);
    store(hn::Neg(mul_add(load(w.r[i] + d), e, r)), w.r[i] + d);
  }
}

// For one vector of channels: dlog_decay, dq in place of a, and dk in place of c.
HWY_INLINE void kda_combine(const KdaGradientWork& w, int64_t d) {
  const KdaChunk& chunk = w.chunk;
  Vec until = splat(1.0F), after = zeros();
  for (int64_t t = chunk.k.rows - 1; t >= 0; --t) {
    const Vec q = load(chunk.q[t] + d), k = load(chunk.k[t] + d), own = splat(w.p[t][t]);
    const Vec a = load(w.a[t] + d), c = load(w.c[t] + d), f = load(w.f[t] + d) * until;
    const Vec beta_r = load(w.r[t] + d) * splat(chunk.beta[t]);
    // At a document's start the sum is zero, but for rounding, which the document before it must not inherit.
    after += mul_add(q, a, k * (beta_r - c));
    if (chunk.carried[t] == 0) after = zeros();
    store(after, w.dlog_decay[t] + d);
    store(mul_add(own, k, a), w.a[t] + d);
    store(mul_add(own, q, beta_r + c + f), w.c[t] + d);
    store(k * f, w.f[t] + d);
    until *= load(chunk.decay[t] + d);
  }
  Vec before = until * load(w.through + d);
  for (int64_t t = 0; t < chunk.k.rows; ++t) {
    add_to(w.dlog_decay[t] + d, before);
    before += load(w.f[t] + d);
  }
}

// Each of these two starts from a = dO S^T, r = X S^T and f = N G^T, and leaves dq in a, dk in c, dlog_decay and dbeta.
inline HWY_NOINLINE void channel_decay_gradients(const KdaGradientWork w) {
  const Matrix& k = w.chunk.k;
  for (int64_t d = 0; d < k.cols; d += kLanes) {
    kda_pair_gradients(w, d);
    kda_combine(w, d);
  }
  for (int64_t t = 0; t < k.rows; ++t) w.dbeta[t] = dot(w.r[t], k[t], k.cols);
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

// Writes a head's own gradients, and leaves its dq in w.a and its dk in w.c.
inline HWY_NOINLINE void kda_chunk_backward(const ops::KdaBackward& op, const Head& head, Range positions,
                                            const KdaSaved::Chunk& kept, const KdaReplay& replay,
                                            const KdaGradientWork& w) {
  const Matrix& n = kept.n;
  w.chunk.read(op.forward, head, positions);
  copy(head.of(op.d_o, positions), w.d_o);
  transpose(replay.state, w.flipped);
  multiply(w.a, w.d_o, w.flipped);
  multiply(w.r, replay.x, w.flipped);
  transpose(replay.dstate, w.flipped);
  multiply(w.f, n, w.flipped);
  for (int64_t d = 0; d < replay.state.rows; ++d) w.through[d] = dot(replay.state[d], replay.dstate[d], n.cols);
  transpose(n, w.flipped);
  multiply(w.p, w.d_o, w.flipped);
  multiply(w.minus_r, replay.x, w.flipped);
  const Tensor dlog_decay = head.of(op.dlog_decay, positions);
  if (w.chunk.head_decay) {
    head_decay_gradients(w, kept);
    for (int64_t t = 0; t < positions.size(); ++t) *dlog_decay.row<float>(t) = w.dlog_decay[t][0];
  } else {
    channel_decay_gradients(w);
    copy(w.dlog_decay, dlog_decay);
  }

  const Matrix& v = w.d_o;
  copy(head.of(op.forward.v, positions), v);
  const Tensor dv = head.of(op.dv, positions), dbeta = head.of(op.dbeta, positions);
  for (int64_t t = 0; t < positions.size(); ++t) {
    copy(replay.x[t], Row(dv, t), w.chunk.beta[t]);
    *dbeta.row<float>(t) = dot(replay.x[t], v[t], n.cols) + w.dbeta[t];
  }
}

}  // namespace facet::cpu::HWY_NAMESPACE
