// The ops of ops/internal/parts.h that look along a sequence: the filter, the shift and the gated scan.

namespace facet::cpu::HWY_NAMESPACE {

inline void filter_forward(const ops::FilterForward& op, Team team, Arena& scratch) {
  conv_forward({op.x, op.weight, op.y, op.sequences}, team, scratch, [&](const Matrix& p, Range columns) {
    const Tensor bias = op.bias.col_range(columns.begin, columns.size());
    for (int64_t t = 0; t < p.rows; ++t) apply(op.function, bias, p.cols, p[t], nullptr);
  });
}

inline void filter_backward(const ops::FilterBackward& op, Team team, Arena& scratch) {
  const ops::FilterForward& in = op.forward;
  const ops::ShortConvBackward linear{in.x, in.weight, op.dy, op.dx, op.dweight, in.sequences};
  conv_backward(linear, op.dbias, team, scratch,
                [&](const Matrix& p, Range columns, const Matrix& slope, const Matrix& dy) {
                  const Tensor bias = in.bias.col_range(columns.begin, columns.size());
                  for (int64_t t = 0; t < p.rows; ++t) {
                    apply(in.function, bias, p.cols, p[t], slope[t]);
                    // Where dy is only padding, the slope need not be finite.
                    for (int64_t i = 0; i < p.cols; i += kLanes) {
                      const Vec d = load(dy[t] + i);
                      store(hn::IfThenZeroElse(d == zeros(), d * load(slope[t] + i)), dy[t] + i);
                    }
                  }
                });
}

inline void shift(const ops::Shift& op, Team team) {
  team.cover(op.y.rows, op.y.cols, [&](int64_t n, Range columns) {
    const DocumentSpan document = op.sequences.document_of(n);
    const int64_t t = n % op.sequences.length - op.lag;
    const Row y(op.y, n, columns);
    if (t >= document.begin && t < document.end) return copy(Row(op.x, n - op.lag, columns), y);
    for (int64_t i = 0; i < y.size(); i += kLanes) y.store(zeros(), i);
  });
}

// Calls walk(rows, columns, carry) for bands of channels of each sequence: as wide as leaves work for every thread.
template <class Walk>
void for_each_band(const ops::ScanForward& op, Team team, Arena& scratch, const Walk& walk) {
  const int64_t width = op.h.cols, length = op.sequences.length;
  const int64_t band = round_up(ceil_div(width, team.parts(width, length)), kLine), bands = ceil_div(width, band);
  const Matrix carries = take_matrix(scratch, team.size(), band);
  if (scratch.planning()) return;
  team.run(op.sequences.count * bands, [&](int64_t task, int thread) {
    const int64_t first = task / bands * length, channel = task % bands * band;
    clear(carries[thread], band);
    walk(Range{first, first + length}, Range{channel, std::min(width, channel + band)}, carries[thread]);
  });
}

inline void scan_forward(const ops::ScanForward& op, Team team, Arena& scratch) {
  for_each_band(op, team, scratch, [&](Range rows, Range columns, float* state) {
    if (op.state) copy(Row(op.state, 0, columns), state);
    for (int64_t n = rows.begin; n < rows.end; ++n) {
      if (!op.state && n - rows.begin == op.sequences.document_of(n).begin) clear(state, columns.size());
      const Row x(op.x, n, columns), log_decay(op.log_decay, n, columns), h(op.h, n, columns);
      for (int64_t i = 0; i < h.size(); i += kLanes) {
        const Vec next = mul_add(exp(log_decay.load(i)), load(state + i), x.load(i));
        store(next, state + i);
        h.store(next, i);
      }
    }
    if (op.state) copy(state, Row(op.state, 0, columns));
  });
}

// dx[t] = dh[t] + passed[t + 1],  passed[t] = exp(log_decay[t]) dx[t],  dlog_decay[t] = passed[t] h[t - 1].
inline void scan_backward(const ops::ScanBackward& op, Team team, Arena& scratch) {
  const ops::ScanForward& in = op.forward;
  for_each_band(in, team, scratch, [&](Range rows, Range columns, float* passed) {
    for (int64_t n = rows.end - 1; n >= rows.begin; --n) {
      const bool starts = n - rows.begin == in.sequences.document_of(n).begin;
      const Row log_decay(in.log_decay, n, columns), before(in.h, starts ? n : n - 1, columns);
      const Row dh(op.dh, n, columns), dx(op.dx, n, columns), dlog_decay(op.dlog_decay, n, columns);
      for (int64_t i = 0; i < dx.size(); i += kLanes) {
        const Vec total = dh.load(i) + load(passed + i), next = starts ? zeros() : exp(log_decay.load(i)) * total;
        store(next, passed + i);
        dx.store(total, i);
        dlog_decay.store(next * before.load(i), i);
      }
    }
  });
}

}  // namespace facet::cpu::HWY_NAMESPACE
