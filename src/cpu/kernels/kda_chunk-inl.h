// The delta rule in chunks of C positions. With E_ij the product of the decays after j up to i, e_i the product from
// the chunk's start up to i, Q already divided by sqrt(D), and S [D, V] the state entering the chunk:
//   A_ij = sum_d q_i k_j E_ij (j <= i),  L_ij = beta_i sum_d k_i k_j E_ij (j < i),  M = (I + L)^-1
//   Qg = Q * e,  Kg = K * e,  Kr_j = k_j * E_Cj
//   N = M beta (V - Kg S),  O = Qg S + A N,  S_next = Diag(e_C) S + Kr^T N
// Decays are only ever multiplied, never divided, so nothing overflows, and a document starts with a decay of
// exactly zero. With one decay for a whole head, E_ij comes out of the sums over d, which are then matrix products.

namespace facet::cpu::HWY_NAMESPACE {

struct KdaShape {
  explicit KdaShape(const ops::KdaForward& op)
      : dim(round_up(op.shape.head_dim, kLanes)),
        values(round_up(op.shape.value_size(), kLanes)),
        chunk(kda_chunk_size(op)),
        chunks{op.shape, chunk},
        spans(ceil_div(chunks.per_head(), kKdaSpan)),
        head_decay(op.head_decay()) {}

  int64_t dim, values;  // D and V, padded with channels of zeros.
  int64_t chunk;
  Segments chunks;
  int64_t spans;
  bool head_decay;
};

// Whether whole heads keep the team busy. A task then does all of a chunk's work while the chunk is in its cache.
inline bool heads_fill(const ops::MixerShape& shape, Team team) {
  return 7 * round_up(head_count(shape), team.size()) <= 8 * head_count(shape);
}

// Calls task(head, columns, thread) on strips of the state, as narrow as it takes to occupy the team.
template <class Task>
void run_strips(const ops::MixerShape& shape, Team team, const Task& task) {
  const int64_t heads = head_count(shape), values = shape.value_size();
  const int64_t wanted = heads % team.size() == 0 ? 1 : ceil_div(2 * int64_t{team.size()}, heads);
  const int64_t width = round_up(ceil_div(values, wanted), 2 * kLine), strips = ceil_div(values, width);
  team.run(heads * strips, [&](int64_t index, int thread) {
    const int64_t first = index % strips * width;
    task(Head{shape, index / strips}, Range{first, std::min(values, first + width)}, thread);
  });
}

inline Matrix strip(const Matrix& x, Range columns) { return x.col_range(columns.begin, columns.size()); }
inline Tensor strip(const Tensor& x, Range columns) { return x.col_range(columns.begin, columns.size()); }
inline Range whole_vectors(Range columns) { return {columns.begin, round_up(columns.end, kLanes)}; }

// What the forward op keeps.
class KdaSaved {
 public:
  struct Chunk {
    Matrix a, m, n;
    Matrix overlap;  // L without beta. It has rows only with one decay for a head.

    Tensor squares() const { return as_tensor(a.top(a.rows + m.rows + overlap.rows)); }
  };

  KdaSaved(Arena& arena, const KdaShape& shape)
      : shape_(shape),
        squares_(shape.head_decay ? 3 : 2),
        pairs_(packed(arena, squares_ * shape.chunks.count() * shape.chunk, shape.chunk)),
        writes_(packed(arena, shape.chunks.count() * shape.chunk, shape.values)),
        states_(packed(arena, head_count(shape.chunks.shape) * (shape.spans - 1) * shape.values, shape.dim)) {}

  static KdaSaved in(const Tensor& saved, const KdaShape& shape) {
    Arena arena(saved.data, saved.bytes());
    return {arena, shape};
  }

  Chunk chunk(const Head& head, int64_t index) const {
    const int64_t size = shape_.chunk, row = (head.index * shape_.chunks.per_head() + index) * size;
    const Matrix pairs = pairs_.row_range(squares_ * row, squares_ * size);
    return {pairs.top(size), pairs.row_range(size, size), writes_.row_range(row, size),
            pairs.at({2 * size, pairs.rows})};
  }

  // S^T entering a span, from the second on.
  Matrix state(const Head& head, int64_t span) const {
    return states_.row_range((head.index * (shape_.spans - 1) + span - 1) * shape_.values, shape_.values);
  }

 private:
  static Matrix packed(Arena& arena, int64_t rows, int64_t cols) {
    return {arena.take(DType::kF32, rows, cols).as<float>(), rows, cols, cols};
  }

  KdaShape shape_;
  int64_t squares_;
  Matrix pairs_, writes_, states_;
};

inline int64_t kda_saved_bytes(const ops::KdaForward& op) {
  Arena plan = Arena::for_planning();
  [[maybe_unused]] const KdaSaved measured(plan, KdaShape(op));
  return plan.peak();
}

// One chunk's decays, where a head's channels share them. Each is the exponential of a sum of logarithms of one sign.
struct HeadDecays {
  HeadDecays(Arena& arena, int64_t chunk)
      : size(chunk), logs(take_vector(arena, size)), since(take_vector(arena, size)), until(take_vector(arena, size)) {}

  int64_t size;
  float* logs;   // In base 2.
  float* since;  // e_i
  float* until;  // E_Cj

  float whole() const { return since[size - 1]; }

  // `carried` is as in KdaChunk.
  void read(const Tensor& log_decay, const float* carried) const {
    for (int64_t t = 0; t < size; ++t) logs[t] = t < log_decay.rows ? *log_decay.row<float>(t) * kLog2E : 0;
    for (int64_t t = 0; t < size; ++t) logs[t] = carried[t] == 0 ? -kInfinity : logs[t];
    float before = 0, after = 0;
    for (int64_t t = 0, back = size - 1; back >= 0; ++t, --back) {
      before += logs[t];
      since[t] = before;
      until[back] = after;
      after += logs[back];
    }
    for (int64_t t = 0; t < size; t += kLanes) {
      store(exp2(load(since + t)), since + t);
      store(exp2(load(until + t)), until + t);
    }
  }

  // E [C, C], with zeros above the diagonal.
  void pair_decays(const Matrix e) const {
    for (int64_t j = 0; j < size; j += kLanes) {
      Vec sums = zeros();
      for (int64_t i = 0; i < j; ++i) store(zeros(), e[i] + j);
      for (int64_t i = j; i < size; ++i) {
        sums += first_lanes(splat(logs[i]), i - j);
        store(first_lanes(exp2(sums), i + 1 - j), e[i] + j);
      }
    }
  }
};

// One chunk's decays, where each channel has its own. The rows of x are a multiple of kAbreast.
inline HWY_NOINLINE void read_channel_decays(const Tensor& log_decay, const float* carried, const Matrix x) {
  copy(log_decay, x, kLog2E);
  for (int64_t t = 0; t < x.rows; t += kAbreast) {
    for (int64_t i = 0; i < x.cols; i += kLanes) {
      Vecs decays;
      abreast([&](int r) { decays[r] = load(x[t + r] + i); });
      exp2_each(decays);
      abreast([&](int r) { store(decays[r], x[t + r] + i); });
    }
  }
  for (int64_t t = 0; t < x.rows; ++t) {
    if (carried[t] == 0) clear(x[t], x.cols);
  }
}

// One head's part of each stream.
struct KdaStreams {
  KdaStreams(const ops::KdaForward& op, const Head& head)
      : q(head.shared().of(op.q)),
        k(head.shared().of(op.k)),
        v(head.of(op.v)),
        log_decay(head.of(op.log_decay)),
        beta(head.of(op.beta)),
        o(head.of(op.o)),
        documents(head.documents()),
        scale(attention_scale(op.shape)) {}

  Tensor q, k, v, log_decay, beta, o;
  Documents documents;
  float scale;
};

// The inputs of one chunk, [C, D]. Past the end of the sequence they are zeros, with a decay of one.
struct KdaChunk {
  KdaChunk(Arena& arena, const KdaShape& shape)
      : q(take_matrix(arena, shape.chunk, shape.dim)),
        k(take_matrix(arena, shape.chunk, shape.dim)),
        decay(take_matrix(arena, shape.head_decay ? 0 : shape.chunk, shape.dim)),
        readers(take_matrix(arena, 2 * shape.chunk, shape.dim)),
        kr(take_matrix(arena, shape.chunk, shape.dim)),
        shared(arena, shape.chunk),
        beta(take_vector(arena, shape.chunk)),
        carried(take_vector(arena, shape.chunk)),
        whole_decay(take_vector(arena, shape.dim)),
        head_decay(shape.head_decay) {}

  Matrix q, k, decay;
  Matrix readers;  // Kg above Qg, so that one product takes both.
  Matrix kr;
  HeadDecays shared;  // In place of `decay`, if head_decay.
  float* beta;
  float* carried;      // 0 where a document starts, and 1 elsewhere.
  float* whole_decay;  // e_C
  bool head_decay;

  // All but q and beta.
  HWY_NOINLINE void read_keys(const KdaStreams& in, Range positions) const {
    copy(rows_at(in.k, positions), k);
    fill({carried, 1, k.rows, 0}, 1);
    for (int64_t t = 0; in.documents.spans != nullptr && t < positions.size(); ++t)
      carried[t] = in.documents.restart_at(positions.begin + t) ? 0 : 1;
    if (head_decay) return shared.read(rows_at(in.log_decay, positions), carried);
    read_channel_decays(rows_at(in.log_decay, positions), carried, decay);
  }

  HWY_NOINLINE void read(const KdaStreams& in, Range positions) const {
    copy(rows_at(in.q, positions), q, in.scale);
    for (int64_t t = 0; t < k.rows; ++t) beta[t] = t < positions.size() ? *in.beta.row<float>(positions.begin + t) : 0;
    read_keys(in, positions);
  }

  // Fills kr and whole_decay.
  HWY_NOINLINE void decay_writes() const {
    if (head_decay) {
      scale_rows(k, shared.until, kr);
      return fill({whole_decay, 1, k.cols, 0}, shared.whole());
    }
    const KdaChunk c = *this;  // A copy stays in registers across the stores.
    for (int64_t i = 0; i < c.k.cols; i += kLanes) {
      Vec until = splat(1.0F);
      for (int64_t at = (c.k.rows - 1) * c.k.stride + i; at >= 0; at -= c.k.stride) {
        store(load(c.k.data + at) * until, c.kr.data + at);
        until *= load(c.decay.data + at);
      }
      store(until, c.whole_decay + i);
    }
  }

  // Fills readers too.
  HWY_NOINLINE void apply_decay() const {
    decay_writes();
    const Matrix kg = readers.top(k.rows), qg = readers.row_range(k.rows, k.rows);
    if (head_decay) {
      scale_rows(k, shared.since, kg);
      return scale_rows(q, shared.since, qg);
    }
    const KdaChunk c = *this;
    for (int64_t i = 0; i < c.k.cols; i += kLanes) {
      Vec since = splat(1.0F);
      for (int64_t at = i; at < c.k.rows * c.k.stride; at += c.k.stride) {
        since *= load(c.decay.data + at);
        store(load(c.k.data + at) * since, kg.data + at);
        store(load(c.q.data + at) * since, qg.data + at);
      }
    }
  }
};

}  // namespace facet::cpu::HWY_NAMESPACE
