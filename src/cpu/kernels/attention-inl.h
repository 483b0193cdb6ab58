// o_i = sum_j softmax_j(q_i . k_j / sqrt(D)) v_j, over i's window. Each query is a row of a flash tile.

namespace facet::cpu::HWY_NAMESPACE {

inline float attention_scale(const ops::MixerShape& shape) { return 1 / std::sqrt(static_cast<float>(shape.head_dim)); }

// `keys` is how many there are.
inline int64_t attention_window(const ops::AttentionForward& op, int64_t keys) {
  return op.window > 0 ? std::min(op.window, keys) : keys;
}

inline void load_queries(const ops::AttentionForward& op, const Head& head, Range queries, FlashTile& tile) {
  const Window window = head.window(attention_window(op, op.shape.sequences.length));
  tile.rows = 0;
  for (int64_t i = queries.begin; i < queries.end; ++i) tile.add_rows(window.of(i), 1);
  copy(head.of(op.q, queries), tile.z.top(tile.rows), attention_scale(op.shape) * kLog2E);
}

inline void attention_forward(const ops::AttentionForward& op, Team team, Arena& scratch) {
  const Copies<FlashForward, int64_t> tiles(scratch, team.size(), op.shape.head_dim);
  const PackedKeys keys(scratch, op.shape);
  if (scratch.planning()) return;
  keys.gather(team, op.k, op.v);
  const Segments segments{op.shape, std::min(kFlashRows, Segments::for_team(op.shape, team, kFlashRows / 2).size)};
  run_segments(segments, team, [&](const Segment& segment, int thread) {
    const Head& head = segment.head;
    FlashForward tile = tiles[thread];
    load_queries(op, head, segment.positions, tile);
    tile.upcoming[0] = head.of(op.o, segment.positions);
    tile.run(keys.of(head));
    float* normalisers = head.normalisers(op.saved) + segment.positions.begin;
    for (int64_t row = 0; row < tile.rows; ++row) {
      normalisers[row] = tile.max[row] + std::log2(tile.total[row]);
      tile.total[row] = 1 / tile.total[row];
    }
    scale_rows(tile.out, tile.total, tile.out.top(tile.rows));
    copy(tile.out, head.of(op.o, segment.positions));
  });
}

// Writes dq for a tile of queries, and adds to dk and dv.
inline void queries_backward(const ops::AttentionBackward& op, const Head& head, Range queries, const HeadKeys& keys,
                             const WindowSums::Rows& dk, const WindowSums::Rows& dv, FlashBackward& tile) {
  load_queries(op.forward, head, queries, tile);
  copy(head.of(op.d_o, queries), tile.dout.top(tile.rows));
  copy(head.of(op.forward.o, queries), tile.out.top(tile.rows));
  for (int64_t row = 0; row < tile.rows; ++row) tile.delta[row] = dot(tile.out[row], tile.dout[row], tile.out.cols);
  std::copy_n(head.normalisers(op.forward.saved) + queries.begin, tile.rows, tile.normaliser);
  const Range next{queries.end, queries.end + kFlashRows};
  tile.upcoming[0] = head.of(op.dq, queries);
  tile.upcoming[1] = rows_within(head.of(op.forward.q), next);
  tile.upcoming[2] = rows_within(head.of(op.forward.o), next);
  tile.upcoming[3] = rows_within(head.of(op.d_o), next);
  tile.run(keys, dk, dv, false);
  copy(tile.z, head.of(op.dq, queries), attention_scale(head.shape));
}

// The segments are those of the shared heads. Each takes in turn the heads that read it.
inline void attention_backward(const ops::AttentionBackward& op, Team team, Arena& scratch) {
  const ops::AttentionForward& forward = op.forward;
  const ops::MixerShape& shape = forward.shape;
  const Segments segments = Segments::for_team(shared_heads(shape), team, kFlashRows / 2);
  const int64_t window = attention_window(forward, shape.sequences.length);
  const WindowSums dks(scratch, segments, window), dvs(scratch, segments, window);
  const Copies<FlashBackward, int64_t> tiles(scratch, team.size(), shape.head_dim);
  const PackedKeys keys(scratch, shape);
  if (scratch.planning()) return;
  keys.gather(team, forward.k, forward.v);
  run_segments(segments, team, [&](const Segment& segment, int thread) {
    FlashBackward tile = tiles[thread];
    const WindowSums::Rows dk = dks.start(segment), dv = dvs.start(segment);
    for (int64_t first = segment.positions.begin; first < segment.positions.end; first += kFlashRows) {
      const Range queries{first, std::min(segment.positions.end, first + kFlashRows)};
      for (int64_t member = 0; member < shape.group(); ++member) {
        const Head head{shape, segment.head.index * shape.group() + member};
        queries_backward(op, head, queries, keys.of(head), dk, dv, tile);
      }
    }
  });
  run_segments(segments, team, [&](const Segment& segment, int) {
    dks.finish(segment, op.dk, kLn2);
    dvs.finish(segment, op.dv);
  });
}

}  // namespace facet::cpu::HWY_NAMESPACE
