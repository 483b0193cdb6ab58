// SwiGLU and RoPE, as ops/streams.h defines them, and the search for documents.

namespace facet::cpu::HWY_NAMESPACE {

template <class R>
void swiglu_forward_as(const ops::SwigluForward& op, Team team) {
  team.cover(op.y.rows, op.y.cols, [&](int64_t n, Range columns) {
    const R gate(op.gate, n, columns), up(op.up, n, columns), y(op.y, n, columns);
    const bool only_sigmoid = op.sigmoid;
    for (int64_t i = 0; i < y.size(); i += kLanes) {
      const Vec g = gate.load(i), s = sigmoid(g);
      y.store((only_sigmoid ? s : g * s) * up.load(i), i);
    }
  });
}

inline void swiglu_forward(const ops::SwigluForward& op, Team team) {
  const bool plain = are_plain(op.y.cols, op.gate, op.up, op.y);
  (plain ? swiglu_forward_as<PlainRow> : swiglu_forward_as<Row>)(op, team);
}

template <class R>
void swiglu_backward_as(const ops::SwigluBackward& op, Team team) {
  team.cover(op.dy.rows, op.dy.cols, [&](int64_t n, Range columns) {
    const R gate(op.gate, n, columns), up(op.up, n, columns), dy(op.dy, n, columns);
    const R dgate(op.dgate, n, columns), dup(op.dup, n, columns), y(op.y, n, columns);
    const bool only_sigmoid = op.sigmoid;
    for (int64_t i = 0; i < y.size(); i += kLanes) {
      const Vec g = gate.load(i), u = up.load(i), d = dy.load(i), s = sigmoid(g);
      const Vec open = only_sigmoid ? s : g * s;
      dgate.store(d * u * (only_sigmoid ? s * (splat(1.0F) - s) : silu_slope(g, s)), i);
      dup.store(d * open, i);
      y.store(open * u, i);
    }
  });
}

inline void swiglu_backward(const ops::SwigluBackward& op, Team team) {
  const bool plain = are_plain(op.dy.cols, op.gate, op.up, op.dy, op.dgate, op.dup, op.y);
  (plain ? swiglu_backward_as<PlainRow> : swiglu_backward_as<Row>)(op, team);
}

// The cosine and sine of an angle.
struct Turn {
  double cos, sin;

  static Turn by(double angle) { return {std::cos(angle), std::sin(angle)}; }
  Turn then(Turn next) const { return {cos * next.cos - sin * next.sin, sin * next.cos + cos * next.sin}; }
};

// The angles of one position after another. It finds those of the first, then turns them on by one position at a time.
// In double precision a million such steps drift by less than fp32 can show.
class RopeAngles {
 public:
  RopeAngles(Arena& arena, int64_t half)
      : half_(half),
        rates_(arena.take_array<double>(half)),
        step_(arena.take_array<Turn>(half)),
        next_(arena.take_array<Turn>(half)),
        cos_(take_vector(arena, half)),
        sin_(take_vector(arena, half)) {}

  void set(const ops::Rope& op) const {
    clear(cos_, half_);
    clear(sin_, half_);
    for (int64_t i = 0; i < half_; ++i) {
      rates_[i] = (op.inverse ? -1 : 1) * std::pow(op.base, -static_cast<double>(i) / static_cast<double>(half_));
      step_[i] = Turn::by(rates_[i]);
    }
  }

  // Makes this position the next.
  void seek(int64_t position) const {
    for (int64_t i = 0; i < half_; ++i) next_[i] = Turn::by(static_cast<double>(position) * rates_[i]);
  }

  void advance() const {
    for (int64_t i = 0; i < half_; ++i) {
      cos_[i] = static_cast<float>(next_[i].cos);
      sin_[i] = static_cast<float>(next_[i].sin);
      next_[i] = next_[i].then(step_[i]);
    }
  }

  void turn_row(const ops::Rope& op, int64_t n) const {
    const int64_t half = half_;
    const float *cos = cos_, *sin = sin_;
    for (int64_t first = 0; first < op.x.cols; first += op.head_dim) {
      const Row low(op.x, n, first, half), high(op.x, n, first + half, half);
      for (int64_t i = 0; i < half; i += kLanes) {
        const Vec a = low.load(i), b = high.load(i), c = load(cos + i), s = load(sin + i);
        low.store(hn::MulSub(a, c, b * s), i);
        high.store(mul_add(b, c, a * s), i);
      }
    }
  }

 private:
  int64_t half_;
  double* rates_;
  Turn *step_, *next_;
  float *cos_, *sin_;
};

// Without documents, every sequence has the same angles, so one sweep along the positions serves them all.
inline void rope(const ops::Rope& op, Team team, Arena& scratch) {
  const Sequences& sequences = op.sequences;
  const int64_t length = sequences.length, width = sequences.count * op.x.cols;
  const Copies<RopeAngles, int64_t> copies(scratch, team.parts(length, width), op.turned_dim() / 2);
  if (scratch.planning()) return;
  const int64_t sweep_rows = sequences.documents == nullptr ? op.x.rows : length;
  team.split(length, width, [&](Range positions, int64_t part) {
    const RopeAngles angles = copies[part];
    angles.set(op);
    for (int64_t first = 0; first < op.x.rows; first += sweep_rows) {
      for (int64_t t = positions.begin; t < positions.end; ++t) {
        const int64_t offset = t - sequences.document_of(first + t).begin;
        if (t == positions.begin || offset == 0) angles.seek(op.start + offset);
        angles.advance();
        for (int64_t n = first + t; n < first + sweep_rows; n += length) angles.turn_row(op, n);
      }
    }
  });
}

inline void find_documents(const ops::FindDocuments& op, Team team) {
  team.split(op.tokens.rows / op.length, op.length, [&](Range sequences, int64_t) {
    for (int64_t b = sequences.begin; b < sequences.end; ++b) {
      const int32_t* tokens = op.tokens.as<int32_t>() + b * op.length;
      DocumentSpan* spans = op.spans.as<DocumentSpan>() + b * op.length;
      for (int32_t begin = 0, end = 0; begin < op.length; begin = end) {
        end = static_cast<int32_t>(std::find(tokens + begin + 1, tokens + op.length, op.start_token) - tokens);
        std::fill(spans + begin, spans + end, DocumentSpan{begin, end});
      }
    }
  });
}

}  // namespace facet::cpu::HWY_NAMESPACE
