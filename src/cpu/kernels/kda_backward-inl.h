// The delta rule's backward pass, span by span from the end. It replays S through a span, and carries back G, the
// gradient of the state leaving each chunk:
//   X = M^T (A^T dO + Kr G),  G_before = Diag(e_C) G + Qg^T dO - Kg^T beta X
// Where there are too few heads for the threads, or heads share their keys, strips of columns do that much, and then
// the span's chunks run in parallel.

namespace facet::cpu::HWY_NAMESPACE {

// What the strips hand to one chunk.
struct KdaReplay {
  KdaReplay(Arena& arena, const KdaShape& shape)
      : state(take_matrix(arena, shape.values, shape.dim)),
        dstate(take_matrix(arena, shape.values, shape.dim)),
        x(take_matrix(arena, shape.chunk, shape.values)) {}

  Matrix state, dstate, x;
};

// The steps along the sequence, for some columns of one head's S and G.
class KdaStrip {
 public:
  KdaStrip(const ops::KdaBackward& op, const KdaShape& shape, const Head& head, Range columns, const KdaGradientWork& w)
      : io(op, head),
        shape_(shape),
        saved_(KdaSaved::in(op.forward.saved, shape)),
        head_(head),
        columns_(whole_vectors(columns)),
        d_o_(strip(io.d_o, columns)),
        w_(w) {}

  KdaGradientStreams io;

  Matrix of(const Matrix& state) const { return state.at(columns_); }

  // Fills state_of(index), for each of a span's chunks.
  template <class StateOf>
  void replay(Range chunks, const StateOf& state_of) const {
    Matrix state = of(state_of(chunks.begin));
    if (chunks.begin == 0) {
      fill(state, 0);
    } else {
      copy(of(saved_.state(head_, chunks.begin / kKdaSpan)), state);
    }
    for (int64_t index = chunks.begin; index + 1 < chunks.end; ++index) {
      const Matrix next = of(state_of(index + 1));
      const Range later = shape_.chunks.positions(index + 1);
      w_.chunk.read_keys(io, shape_.chunks.positions(index));
      w_.chunk.decay_writes();
      scale_columns(state, w_.chunk.whole_decay, next);
      multiply_fetching(next, next, transposed(writes(index)), w_.chunk.kr,
                        {rows_at(io.k, later), rows_at(io.log_decay, later), as_tensor(writes(index + 1))});
      state = next;
    }
  }

  // Reads a chunk and its dO into the work, and finds X there.
  HWY_NOINLINE void find_x(int64_t index, const Matrix& dstate) const {
    const Range positions = shape_.chunks.positions(index), next = shape_.chunks.positions(index - 1);
    const KdaSaved::Chunk kept = saved_.chunk(head_, index);
    const Matrix d_o = strip(w_.d_o, columns_), dn = strip(w_.spare, columns_);
    w_.chunk.read(io, positions);
    w_.chunk.apply_decay();
    copy(rows_at(d_o_, positions), d_o);
    transpose(w_.chunk.kr, w_.kr_t);
    multiply_fetching({}, of(w_.flipped), of(dstate), w_.kr_t, {kept.squares()});
    transpose(of(w_.flipped), dn);
    multiply_fetching(dn, dn, transposed(kept.a), d_o, {rows_within(io.q, next)});
    multiply_fetching({}, strip(w_.x, columns_), transposed(kept.m), dn, {rows_within(d_o_, next)});
  }

  // After find_x(): G for the chunk before. They may be the same matrix.
  HWY_NOINLINE void carry_back(int64_t index, const Matrix& dstate, const Matrix& before) const {
    const Matrix values = strip(w_.values, columns_);
    for (int64_t t = 0; t < shape_.chunk; ++t) w_.crossing[t] = -w_.chunk.beta[t];
    scale_rows(strip(w_.x, columns_), w_.crossing, values.top(shape_.chunk));
    scale_columns(of(dstate), w_.chunk.whole_decay, of(before));
    // What is read next: the chunk before, or the first of the span before.
    const Range next = shape_.chunks.positions(index - (index % kKdaSpan == 0 ? kKdaSpan : 1));
    multiply_fetching(of(before), of(before), transposed(values), w_.chunk.readers,
                      {rows_within(io.k, next), rows_within(io.log_decay, next)});
  }

 private:
  Matrix writes(int64_t index) const { return strip(saved_.chunk(head_, index).n, columns_); }

  const KdaShape& shape_;
  KdaSaved saved_;
  Head head_;
  Range columns_;
  Tensor d_o_;
  const KdaGradientWork& w_;
};

inline Range chunks_of_span(const KdaShape& shape, int64_t span) {
  return {span * kKdaSpan, std::min((span + 1) * kKdaSpan, shape.chunks.per_head())};
}

inline void write_key_gradients(const KdaGradientStreams& io, Range positions, const Matrix& dq, const Matrix& dk) {
  copy(dq, rows_at(io.dq, positions), io.scale);
  copy(dk, rows_at(io.dk, positions));
}

inline void kda_backward_by_heads(const ops::KdaBackward& op, const KdaShape& shape, Team team, Arena& scratch) {
  const int64_t slots = std::min(kKdaSpan, shape.chunks.per_head());
  const Copies<KdaGradientWork, KdaShape> works(scratch, team.size(), shape);
  const Matrix states = take_matrix(scratch, team.size() * (slots + 1) * shape.values, shape.dim);
  if (scratch.planning()) return;
  const KdaSaved saved = KdaSaved::in(op.forward.saved, shape);
  team.share_out(head_count(op.forward.shape), [&](int64_t task, int thread) {
    const Head head{op.forward.shape, task};
    const KdaGradientWork w = works[thread];
    const KdaStrip whole(op, shape, head, {0, op.forward.shape.value_size()}, w);
    const auto slot = [&](int64_t i) {
      return states.row_range((thread * (slots + 1) + i) * shape.values, shape.values);
    };
    const auto state_of = [&](int64_t index) { return slot(index % kKdaSpan); };
    const Matrix dstate = slot(slots);
    fill(dstate, 0);
    for (int64_t span = shape.spans - 1; span >= 0; --span) {
      const Range chunks = chunks_of_span(shape, span);
      whole.replay(chunks, state_of);
      for (int64_t index = chunks.end - 1; index >= chunks.begin; --index) {
        const Range positions = shape.chunks.positions(index);
        whole.find_x(index, dstate);
        kda_chunk_backward(whole.io, positions, saved.chunk(head, index), state_of(index), dstate, w);
        write_key_gradients(whole.io, positions, w.a, w.c);
        whole.carry_back(index, dstate, dstate);
      }
    }
  });
}

inline void kda_backward_by_strips(const ops::KdaBackward& op, const KdaShape& shape, Team team, Arena& scratch) {
  const ops::MixerShape& all = op.forward.shape;
  const int64_t heads = head_count(all), slots = std::min(kKdaSpan, shape.chunks.per_head());
  const Copies<KdaGradientWork, KdaShape> works(scratch, team.size(), shape);
  const Copies<KdaReplay, KdaShape> replays(scratch, heads * slots, shape);
  const Matrix carries = take_matrix(scratch, heads * shape.values, shape.dim);  // G between spans.
  if (scratch.planning()) return;
  const KdaSaved saved = KdaSaved::in(op.forward.saved, shape);
  const auto replay = [&](const Head& head, int64_t index) { return replays[head.index * slots + index % kKdaSpan]; };

  for (int64_t span = shape.spans - 1; span >= 0; --span) {
    const Range chunks = chunks_of_span(shape, span);
    run_strips(all, team, [&](const Head& head, Range columns, int thread) {
      const KdaGradientWork w = works[thread];
      const KdaStrip part(op, shape, head, columns, w);
      part.replay(chunks, [&](int64_t index) { return replay(head, index).state; });
      const Matrix carry = carries.row_range(head.index * shape.values, shape.values);
      if (span == shape.spans - 1) fill(part.of(carry), 0);
      copy(part.of(carry), part.of(replay(head, chunks.end - 1).dstate));
      for (int64_t index = chunks.end - 1; index >= chunks.begin; --index) {
        const KdaReplay own = replay(head, index);
        part.find_x(index, own.dstate);
        copy(strip(w.x, columns), strip(own.x, columns));
        part.carry_back(index, own.dstate, index == chunks.begin ? carry : replay(head, index - 1).dstate);
      }
    });

    team.run(heads / all.group() * chunks.size(), [&](int64_t task, int thread) {
      const int64_t index = chunks.begin + task % chunks.size();
      const Range positions = shape.chunks.positions(index);
      const KdaGradientWork w = works[thread];
      for (int64_t member = 0; member < all.group(); ++member) {
        const Head head{all, task / chunks.size() * all.group() + member};
        const KdaGradientStreams io(op, head);
        const KdaReplay own = replay(head, index);
        w.chunk.read(io, positions);
        copy(rows_at(io.d_o, positions), w.d_o);
        copy(own.x, w.x);
        kda_chunk_backward(io, positions, saved.chunk(head, index), own.state, own.dstate, w);
        if (member > 0) {
          add(w.dq, w.a);
          add(w.dk, w.c);
        }
        if (member + 1 == all.group()) return write_key_gradients(io, positions, w.a, w.c);
        copy(w.a, w.dq);
        copy(w.c, w.dk);
      }
    });
  }
}

inline void kda_backward(const ops::KdaBackward& op, Team team, Arena& scratch) {
  const bool whole_heads = op.forward.shape.group() == 1 && heads_fill(op.forward.shape, team);
  (whole_heads ? kda_backward_by_heads : kda_backward_by_strips)(op, KdaShape(op.forward), team, scratch);
}

}  // namespace facet::cpu::HWY_NAMESPACE
