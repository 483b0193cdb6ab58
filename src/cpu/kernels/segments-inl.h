// How the mixers divide their work: by sequence and head, then by segments of positions.

namespace facet::cpu::HWY_NAMESPACE {

inline int64_t head_count(const ops::MixerShape& shape) { return shape.sequences.count * shape.heads; }

// The shape whose heads are the shared ones.
inline ops::MixerShape shared_heads(const ops::MixerShape& shape) {
  return {shape.sequences, shape.key_head_count(), shape.head_dim};
}

// The positions that a window ending at any of `queries` reaches, if no document stops it.
inline Range reach(Range queries, int64_t window) {
  return {std::max<int64_t>(0, queries.begin - window + 1), queries.end};
}

// The documents of one sequence. Without spans it is all one.
struct Documents {
  const DocumentSpan* spans;

  int64_t start_of(int64_t position) const { return spans == nullptr ? 0 : spans[position].begin; }
  // Whether what came before this position is to be forgotten.
  bool restart_at(int64_t position) const { return position > 0 && start_of(position) == position; }
  // Those of `positions` that are in the same document as the last.
  Range last_of(Range positions) const {
    return {std::max(positions.begin, start_of(positions.end - 1)), positions.end};
  }
};

// What each query of one sequence sees.
struct Window {
  Documents documents;
  int64_t size;

  Range of(int64_t query) const { return documents.last_of(reach({query, query + 1}, size)); }
};

// One head of one sequence.
struct Head {
  ops::MixerShape shape;
  int64_t index;  // Below head_count(shape).

  // Its columns of a stream [N, H * width], at some positions.
  Tensor of(const Tensor& stream, Range positions) const {
    const int64_t width = stream.cols / shape.heads;
    return stream.row_range(index / shape.heads * shape.sequences.length + positions.begin, positions.size())
        .col_range(index % shape.heads * width, width);
  }
  Tensor of(const Tensor& stream) const { return of(stream, {0, shape.sequences.length}); }
  ops::SimplicialStreams of(const ops::SimplicialStreams& all) const {
    return {of(all.q), of(all.k), of(all.r), of(all.v), of(all.u)};
  }

  // The head of shared_heads(shape) that it reads.
  Head shared() const { return {shared_heads(shape), index / shape.group()}; }

  Documents documents() const {
    const Sequences& all = shape.sequences;
    return {all.documents == nullptr ? nullptr : all.documents + index / shape.heads * all.length};
  }
  Window window(int64_t size) const { return {documents(), size}; }

  // The base-2 logarithm of each query's normaliser, which is all that three of the mixers save.
  float* normalisers(const Tensor& saved) const { return saved.as<float>() + index * shape.sequences.length; }
};

template <class Op>
int64_t normaliser_bytes(const Op& op) {
  return op.shape.sequences.tokens() * op.shape.heads * int64_t{sizeof(float)};
}

struct Segment {
  Head head;
  int64_t index;
  Range positions;
};

// Every head, cut into segments of `size` positions.
struct Segments {
  ops::MixerShape shape;
  int64_t size;

  // The longest segments, in multiples of `step`, that leave each thread a couple of them.
  static Segments for_team(const ops::MixerShape& shape, Team team, int64_t step) {
    const int64_t cuts = ceil_div(2 * int64_t{team.size()}, head_count(shape));
    return {shape, round_up(ceil_div(shape.sequences.length, cuts), step)};
  }

  int64_t per_head() const { return ceil_div(shape.sequences.length, size); }
  int64_t count() const { return head_count(shape) * per_head(); }
  Range positions(int64_t index) const { return {index * size, std::min(shape.sequences.length, (index + 1) * size)}; }
  // A number below count() for each segment.
  int64_t slot(const Segment& segment) const { return segment.head.index * per_head() + segment.index; }

  // Calls task(segment, thread). A head's late segments see the most keys, so they start first.
  template <class Task>
  void run(Team team, const Task& task) const {
    team.run(count(), [&](int64_t number, int thread) {
      const int64_t index = per_head() - 1 - number / head_count(shape);
      task(Segment{{shape, number % head_count(shape)}, index, positions(index)}, thread);
    });
  }

  // The same for segments of equal work. They go in the order of the streams' rows, so that a thread meets the rows
  // that it had in the op before.
  template <class Task>
  void share_out(Team team, const Task& task) const {
    team.share_out(count(), [&](int64_t number, int thread) {
      const int64_t run = number / shape.heads, index = run % per_head();
      task(Segment{{shape, run / per_head() * shape.heads + number % shape.heads}, index, positions(index)}, thread);
    });
  }
};

// The gradient of a stream that queries see through a window. The windows of neighbouring segments overlap, so each
// segment sums into rows of its own, and those are added in a fixed order afterwards.
class WindowSums {
 public:
  // One segment's rows, by position.
  struct Rows {
    Matrix matrix;
    int64_t first;

    float* operator[](int64_t position) const { return matrix[position - first]; }
    Matrix at(Range positions) const { return matrix.row_range(positions.begin - first, positions.size()); }
  };

  WindowSums(Arena& scratch, const Segments& segments, int64_t window)
      : segments_(segments),
        window_(window),
        rows_per_head_(rows_before(segments.per_head())),
        all_(take_matrix(scratch, head_count(segments.shape) * rows_per_head_, segments.shape.head_dim)) {}

  Rows start(const Segment& segment) const {
    const Rows own = rows(segment.head, segment.index);
    fill(own.matrix, 0);
    return own;
  }

  // Once every segment has run: writes scale * the total, at the positions of this one.
  void finish(const Segment& segment, const Tensor& gradient, float scale = 1) const {
    const Rows own = rows(segment.head, segment.index);
    for (int64_t index = segment.index + 1; index < segments_.per_head(); ++index) {
      const Rows later = rows(segment.head, index);
      if (later.first >= segment.positions.end) break;
      for (int64_t t = std::max(later.first, segment.positions.begin); t < segment.positions.end; ++t) {
        for (int64_t i = 0; i < all_.cols; i += kLanes) add_to(own[t] + i, load(later[t] + i));
      }
    }
    copy(own.at(segment.positions), segment.head.of(gradient, segment.positions), scale);
  }

 private:
  Range span(int64_t index) const { return reach(segments_.positions(index), window_); }

  // The sum of span(i).size() over i < index. The first few spans are cut short by the start of the sequence.
  int64_t rows_before(int64_t index) const {
    const int64_t size = segments_.size, cut = std::min(index, ceil_div(window_ - 1, size));
    return size * cut * (cut + 1) / 2 + (index - cut) * (size + window_ - 1);
  }

  Rows rows(const Head& head, int64_t index) const {
    return {all_.row_range(head.index * rows_per_head_ + rows_before(index), span(index).size()), span(index).begin};
  }

  Segments segments_;
  int64_t window_;
  int64_t rows_per_head_;
  Matrix all_;
};

}  // namespace facet::cpu::HWY_NAMESPACE
