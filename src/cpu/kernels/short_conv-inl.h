// y[t] = l2norm(silu(p[t])), where p[t] = sum over lag < K of w[lag] * x[t - lag], for x [N, C].
// The residual form is y[t] = p[t], with 1 added to w[0].
//
// The work goes in pieces that fit the first-level cache: some rows of one document, by a head or a strip of channels.

namespace facet::cpu::HWY_NAMESPACE {

struct ConvPiece {
  Range rows, columns;
  Range document;  // As rows.

  Tensor of(const Tensor& x, Range some) const { return rows_at(x, some).col_range(columns.begin, columns.size()); }
  Tensor of(const Tensor& x) const { return of(x, rows); }
};

// Holds the weights as rows w[lag] [C], with zeros up to a multiple of kAbreast taps.
class Convolution {
 public:
  // Each head of `head_dim` channels is a piece's whole width, unless that is 0.
  Convolution(Arena& scratch, const Tensor& x, const Tensor& weight, const Sequences& sequences, int64_t head_dim,
              bool residual)
      : x_(x),
        sequences_(sequences),
        taps_(take_matrix(scratch, round_up(weight.cols, kAbreast), x.cols + kLine)),
        width_(head_dim > 0 ? head_dim : std::min<int64_t>(x.cols, 128)),
        height_(round_up(std::max(2048 / round_up(width_, kLine), 8 * taps()), kAbreast)) {
    if (scratch.planning()) return;
    fill(taps_, 0);
    for (int64_t c = 0; c < x.cols; ++c) {
      for (int64_t lag = 0; lag < weight.cols; ++lag) taps_[lag][c] = weight.row<float>(c)[weight.cols - 1 - lag];
      if (residual) taps_[0][c] += 1;
    }
  }

  int64_t taps() const { return taps_.rows; }
  // Room for any piece, with the rows that it reaches on both sides.
  Matrix take_buffer(Arena& arena) const { return take_matrix(arena, height_ + 2 * taps() + kAbreast, width_); }

  // Calls body(piece, the next piece).
  template <class Body>
  void for_each_piece(Range rows, const Body& body) const {
    for (Range some{0, rows.begin}; some.end < rows.end;) {
      const int64_t n = some.end, origin = n - n % sequences_.length;
      const DocumentSpan span = sequences_.document_of(n);
      some = {n, std::min({rows.end, origin + span.end, n + height_})};
      for (int64_t c = 0; c < x_.cols; c += width_) {
        const ConvPiece piece{some, columns_from(c), {origin + span.begin, origin + span.end}};
        const ConvPiece next = piece.columns.end < x_.cols
                                   ? ConvPiece{some, columns_from(piece.columns.end), {}}
                                   : ConvPiece{{some.end, std::min(rows.end, some.end + height_)}, columns_from(0), {}};
        body(piece, next);
      }
    }
  }

  // Fills x with the piece's rows as far as `end`, after the taps() - 1 before them. What it lacks is zero.
  void read(const ConvPiece& piece, int64_t end, const Matrix& x) const {
    const int64_t first = piece.rows.begin - (taps() - 1), absent = std::max<int64_t>(0, piece.document.begin - first);
    fill(x.top(absent), 0);
    copy(piece.of(x_, {first + absent, end}), x.at({absent, x.rows}));
  }

  // kAbreast rows of p, from what read() left, starting at the same row.
  HWY_INLINE void apply(const ConvPiece& piece, const Matrix x, const Matrix p) const {
    const Matrix w = taps_.col_range(piece.columns.begin, p.cols);
    for (int64_t i = 0; i < p.cols; i += kLanes) {
      Vecs sums;
      abreast([&](int r) { sums[r] = zeros(); });
      for (int64_t lag = 0; lag < w.rows; lag += kAbreast) {
        const Matrix from = x.row_range(w.rows - kAbreast - lag, 2 * kAbreast - 1);
        abreast([&](int more) {
          const Vec weight = load(w[lag + more] + i);
          abreast([&](int r) { sums[r] = mul_add(weight, load(from[kAbreast - 1 - more + r] + i), sums[r]); });
        });
      }
      abreast([&](int r) { store(sums[r], p[r] + i); });
    }
  }

  // dx[t] = sum of w[lag] * dp[t + lag], and dw[lag] += x[t] * dp[t + lag], for the rows of dx.
  HWY_NOINLINE void apply_back(const ConvPiece& piece, const Matrix x, const Matrix dp, const Matrix dx,
                               const Matrix dw) const {
    for (int64_t lag = 0; lag < taps(); lag += kAbreast) {
      for (int64_t i = 0, c = piece.columns.begin; i < dx.cols; i += kLanes, c += kLanes) {
        Vecs weights, sums;
        abreast([&](int r) { weights[r] = load(taps_[lag + r] + c); });
        abreast([&](int r) { sums[r] = zeros(); });
        for (int64_t t = 0; t < dx.rows; ++t) {
          const Vec input = load(x[t] + i);
          Vec total = lag == 0 ? zeros() : load(dx[t] + i);
          abreast([&](int r) {
            const Vec later = load(dp[t + lag + r] + i);
            total = mul_add(weights[r], later, total);
            sums[r] = mul_add(input, later, sums[r]);
          });
          store(total, dx[t] + i);
        }
        abreast([&](int r) { add_to(dw[lag + r] + c, sums[r]); });
      }
    }
  }

 private:
  Range columns_from(int64_t first) const { return {first, std::min(x_.cols, first + width_)}; }

  Tensor x_;
  Sequences sequences_;
  Matrix taps_;
  int64_t width_, height_;  // Of the largest piece.
};

struct ConvWork {
  ConvWork(Arena& arena, const Convolution& conv)
      : x(conv.take_buffer(arena)),
        y(conv.take_buffer(arena)),
        dx(conv.take_buffer(arena)),
        p(take_matrix(arena, kAbreast, x.cols)),
        slope(take_matrix(arena, kAbreast, x.cols)) {}

  Matrix x, y, dx, p, slope;
};

// activate(p, columns) turns kAbreast rows of p into those of y.
template <class Activate>
void conv_forward(const ops::ShortConvForward& op, Team team, Arena& scratch, const Activate& activate) {
  const Convolution conv(scratch, op.x, op.weight, op.sequences, op.norm_dim, op.residual);
  const Copies<ConvWork, Convolution> works(scratch, team.parts(op.x.rows, op.x.cols), conv);
  if (scratch.planning()) return;
  team.split(op.x.rows, op.x.cols, [&](Range rows, int64_t part) {
    const ConvWork w = works[part];
    conv.for_each_piece(rows, [&](const ConvPiece& piece, const ConvPiece& next) {
      const int64_t height = round_up(piece.rows.size(), kAbreast), width = piece.columns.size();
      const Matrix x = w.x.top(height + conv.taps() - 1).col_range(0, width), y = w.y.col_range(0, width);
      const Tensor next_x = next.of(op.x), output = piece.of(op.y);
      conv.read(piece, piece.rows.end, x);
      for (int64_t t = 0; t < height; t += kAbreast) {
        fetch_rows(next_x, t, kAbreast);
        conv.apply(piece, x.at({t, x.rows}), y.row_range(t, kAbreast));
        fetch_rows(output, t, kAbreast);
        activate(y.row_range(t, kAbreast), piece.columns);
      }
      copy(y, output);
    });
  });
}

// activate_back(p, columns, slope, dy) turns kAbreast rows of dy into those of dp, and may write over p and slope. A
// piece works out again the rows of dp that it needs from the piece after it. dbias is optional, and gets the sum of
// dp.
template <class ActivateBack>
void conv_backward(const ops::ShortConvBackward& op, const Tensor& dbias, Team team, Arena& scratch,
                   const ActivateBack& activate_back) {
  const Convolution conv(scratch, op.x, op.weight, op.sequences, op.norm_dim, op.residual);
  const int64_t taps = conv.taps(), parts = team.parts(op.x.rows, op.x.cols), padded = op.x.cols + kLine;
  const PartialSums dweights(scratch, parts, taps * padded), dbiases(scratch, parts, dbias.cols);
  const Copies<ConvWork, Convolution> works(scratch, parts, conv);
  if (scratch.planning()) return;
  team.split(op.x.rows, op.x.cols, [&](Range rows, int64_t part) {
    const ConvWork w = works[part];
    const Matrix dweight{dweights.start(part), taps, op.x.cols, padded};
    float* dp_sum = dbiases.start(part);
    conv.for_each_piece(rows, [&](const ConvPiece& piece, const ConvPiece& next) {
      const Range reached{piece.rows.begin, std::min(piece.document.end, piece.rows.end + taps - 1)};
      const int64_t height = round_up(reached.size(), kAbreast), width = piece.columns.size();
      const Matrix x = w.x.top(height + taps - 1).col_range(0, width), p = w.p.col_range(0, width);
      const Matrix dp = w.y.top(piece.rows.size() + taps + kAbreast).col_range(0, width);
      const Matrix dx = w.dx.top(piece.rows.size()).col_range(0, width);
      const Tensor next_x = next.of(op.x), next_dy = next.of(op.dy), output = piece.of(op.dx);
      conv.read(piece, reached.end, x);
      copy(piece.of(op.dy, reached), dp);
      for (int64_t t = 0; t < height && !op.residual; t += kAbreast) {
        fetch_rows(next_x, t, kAbreast);
        conv.apply(piece, x.at({t, x.rows}), p);
        fetch_rows(next_dy, t, kAbreast);
        activate_back(p, piece.columns, w.slope, dp.row_range(t, kAbreast));
        fetch_rows(output, t, kAbreast);
      }
      for (int64_t t = 0; dbias && t < dx.rows; ++t) {
        for (int64_t i = 0; i < width; i += kLanes) add_to(dp_sum + piece.columns.begin + i, load(dp[t] + i));
      }
      conv.apply_back(piece, x.at({taps - 1, x.rows}), dp, dx, dweight);
      copy(dx, output);
    });
  });
  const float* total = dweights.total();
  for (int64_t c = 0; c < op.x.cols; ++c) {
    for (int64_t lag = 0; lag < op.weight.cols; ++lag)
      op.dweight.row<float>(c)[op.weight.cols - 1 - lag] += total[lag * padded + c];
  }
  dbiases.finish(dbias);
}

// kAbreast rows of y, in place of p.
inline HWY_NOINLINE void silu_rows(const Matrix p, bool normalise) {
  Vecs squares;
  abreast([&](int r) { squares[r] = zeros(); });
  for (int64_t i = 0; i < p.cols; i += kLanes) {
    Vecs x, s;
    abreast([&](int r) { x[r] = load(p[r] + i); });
    sigmoid_each(x, s);
    abreast([&](int r) {
      const Vec y = x[r] * s[r];
      store(y, p[r] + i);
      squares[r] = mul_add(y, y, squares[r]);
    });
  }
  if (!normalise) return;
  Vecs scales;
  abreast([&](int r) { scales[r] = splat(inverse_length(lane_sum(squares[r]))); });
  for (int64_t i = 0; i < p.cols; i += kLanes) abreast([&](int r) { store(load(p[r] + i) * scales[r], p[r] + i); });
}

// kAbreast rows of dp, in place of dy.
inline HWY_NOINLINE void silu_rows_back(const Matrix p, bool normalise, const Matrix slope, const Matrix dy) {
  for (int64_t i = 0; i < p.cols; i += kLanes) {
    Vecs x, s;
    abreast([&](int r) { x[r] = load(p[r] + i); });
    sigmoid_each(x, s);
    if (normalise) {
      abreast([&](int r) { store(x[r] * s[r], p[r] + i); });
      abreast([&](int r) { store(silu_slope(x[r], s[r]), slope[r] + i); });
    } else {
      abreast([&](int r) { store(silu_slope(x[r], s[r]) * load(dy[r] + i), dy[r] + i); });
    }
  }
  if (!normalise) return;
  Vecs scales, pulls;
  abreast([&](int r) { scales[r] = pulls[r] = zeros(); });
  for (int64_t i = 0; i < p.cols; i += kLanes) {
    abreast([&](int r) {
      const Vec y = load(p[r] + i);
      scales[r] = mul_add(y, y, scales[r]);
      pulls[r] = mul_add(y, load(dy[r] + i), pulls[r]);
    });
  }
  abreast([&](int r) { scales[r] = splat(inverse_length(lane_sum(scales[r]))); });
  abreast([&](int r) { pulls[r] = splat(lane_sum(pulls[r])) * scales[r] * scales[r]; });
  for (int64_t i = 0; i < p.cols; i += kLanes) {
    abreast([&](int r) {
      store(scales[r] * load(slope[r] + i) * hn::NegMulAdd(pulls[r], load(p[r] + i), load(dy[r] + i)), dy[r] + i);
    });
  }
}

inline void short_conv_forward(const ops::ShortConvForward& op, Team team, Arena& scratch) {
  conv_forward(op, team, scratch, [&](const Matrix& p, Range) {
    if (!op.residual) silu_rows(p, op.norm_dim > 0);
  });
}

inline void short_conv_backward(const ops::ShortConvBackward& op, Team team, Arena& scratch) {
  conv_backward(op, {}, team, scratch, [&](const Matrix& p, Range, const Matrix& slope, const Matrix& dy) {
    silu_rows_back(p, op.norm_dim > 0, slope, dy);
  });
}

}  // namespace facet::cpu::HWY_NAMESPACE
