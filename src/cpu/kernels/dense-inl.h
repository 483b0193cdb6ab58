// The kernels of ops/dense.h, apart from Matmul.

namespace facet::cpu::HWY_NAMESPACE {

inline void zero(const ops::Zero& op, Team team) {
  const Tensor x = op.x.contiguous() ? op.x.flat() : op.x;
  team.cover(x.rows, x.cols, [&](int64_t row, Range columns) {
    const Tensor run = x.row_range(row, 1).col_range(columns.begin, columns.size());
    std::memset(run.data, 0, run.bytes());
  });
}

inline void blend(const ops::Blend& op, Team team) {
  team.cover(op.x.rows, op.x.cols, [&](int64_t row, Range columns) {
    const Row x(op.x, row, columns), y(op.y, row, columns);
    if (op.beta == 0) return copy(x, y, op.alpha);
    const Vec alpha = splat(op.alpha), beta = splat(op.beta);
    for (int64_t i = 0; i < x.size(); i += kLanes) y.store(mul_add(alpha, x.load(i), beta * y.load(i)), i);
  });
}

// Short runs are summed in fp32 and their totals in double, so a billion terms lose nothing.
inline void sum(const ops::Sum& op, Team team, Arena& scratch) {
  constexpr int64_t kRun = 64 * kLanes;
  const int64_t runs = ceil_div(op.x.size(), kRun);
  const int64_t parts = team.parts(runs, kRun);
  auto* totals = scratch.take_array<double>(parts);
  if (scratch.planning()) return;
  team.split(runs, kRun, [&](Range mine, int64_t part) {
    double total = 0;
    for (int64_t run = mine.begin; run < mine.end; ++run) {
      const Row x(op.x.flat(), 0, run * kRun, std::min(kRun, op.x.size() - run * kRun));
      Vec lanes = zeros();
      for (int64_t i = 0; i < x.size(); i += kLanes) {
        const Vec value = x.load(i);
        lanes = mul_add(value, op.squares ? value : splat(1.0F), lanes);
      }
      total += lane_sum(lanes);
    }
    totals[part] = total;
  });
  double total = *op.total.as<float>();
  for (int64_t part = 0; part < parts; ++part) total += totals[part];
  *op.total.as<float>() = static_cast<float>(total);
}

inline void embed_forward(const ops::EmbedForward& op, Team team) {
  team.split(op.x.rows, op.x.cols, [&](Range rows, int64_t) {
    for (int64_t n = rows.begin; n < rows.end; ++n) copy(Row(op.table, op.tokens.as<int32_t>()[n]), Row(op.x, n));
  });
}

// Each row of the table belongs to one part, which adds to it in the order of the tokens.
inline void embed_backward(const ops::EmbedBackward& op, Team team) {
  const int64_t parts = team.parts(op.dx.rows, op.dx.cols);
  team.run(parts, [&](int64_t part, int) {
    for (int64_t n = 0; n < op.dx.rows; ++n) {
      const int32_t token = op.tokens.as<int32_t>()[n];
      if (token % parts != part) continue;
      const Row dx(op.dx, n), dtable(op.dtable, token);
      for (int64_t i = 0; i < dx.size(); i += kLanes) dtable.store(dtable.load(i) + dx.load(i), i);
    }
  });
}

inline int32_t first_index_of(Row x, float value) {
  for (int64_t i = 0; i < x.size(); i += kLanes) {
    const intptr_t lane = hn::FindFirstTrue(kFloats, hn::Eq(x.load_or(i, -kInfinity), splat(value)));
    if (lane >= 0) return static_cast<int32_t>(i + lane);
  }
  return 0;
}

// loss = log sum exp(x - max) + max - x[target], and dx = scale (softmax(x) - onehot(target)), for one row [V].
template <class R>
void cross_entropy_row(const ops::CrossEntropy& op, int64_t n) {
  const R x(op.logits, n);
  const int32_t target = op.targets.as<int32_t>()[n];
  Vec highest = splat(kLowest);
  for (int64_t i = 0; i < x.size(); i += kLanes) highest = hn::Max(highest, x.load_or(i, kLowest));
  const float max = lane_max(highest);
  if (op.best) op.best.as<int32_t>()[n] = first_index_of(Row(op.logits, n), max);
  if (target < 0) {
    op.losses.as<float>()[n] = 0;
    if (op.gradient_scale != 0) std::memset(op.logits.row_range(n, 1).data, 0, op.logits.row_range(n, 1).bytes());
    return;
  }

  const float margin = max - x.get(target);
  // An fp32 row can hold its exponentials until their sum is known.
  const bool keep = op.gradient_scale != 0 && op.logits.dtype == DType::kF32;
  constexpr int64_t kRun = 64 * kLanes;
  double total = 0;
  for (int64_t first = 0; first < x.size(); first += kRun) {
    Vec lanes = zeros();
    for (int64_t i = first; i < std::min(first + kRun, x.size()); i += kLanes) {
      const Vec weight = exp2((x.load_or(i, -kInfinity) - splat(max)) * splat(kLog2E));
      if (keep) x.store(weight, i);
      lanes += weight;
    }
    total += lane_sum(lanes);
  }
  op.losses.as<float>()[n] = static_cast<float>(std::log(total) + margin);
  if (op.gradient_scale == 0) return;

  const Vec scale = splat(static_cast<float>(op.gradient_scale / total));
  for (int64_t i = 0; i < x.size(); i += kLanes) {
    x.store(scale * (keep ? x.load(i) : exp2((x.load(i) - splat(max)) * splat(kLog2E))), i);
  }
  x.set(target, static_cast<float>(op.gradient_scale * (std::exp(-double{margin}) / total - 1)));
}

inline void cross_entropy(const ops::CrossEntropy& op, Team team) {
  const auto score = are_plain(op.logits.cols, op.logits) ? cross_entropy_row<PlainRow> : cross_entropy_row<Row>;
  team.split(op.logits.rows, op.logits.cols, [&](Range rows, int64_t) {
    for (int64_t n = rows.begin; n < rows.end; ++n) score(op, n);
  });
}

inline void adamw(const ops::AdamW& op, Team team) {
  const float* stats = op.stats.as<float>();
  if (!std::isfinite(stats[0]) || !std::isfinite(stats[1])) return;
  const double clip = op.clip == 0 ? 1 : std::min(1.0, op.clip / (std::sqrt(double{stats[1]}) + 1e-6));
  const double step_size = op.lr / (1 - std::pow(op.beta1, op.step));
  const double unbias = 1 / std::sqrt(1 - std::pow(op.beta2, op.step));
  team.cover(op.master.rows, op.master.cols, [&](int64_t row, Range columns) {
    const Row master(op.master, row, columns), grad(op.grad, row, columns), rounded(op.rounded, row, columns);
    const Row m(op.m, row, columns), v(op.v, row, columns);
    const Vec beta1 = splat(op.beta1), rest1 = splat(1 - op.beta1), beta2 = splat(op.beta2),
              rest2 = splat(1 - op.beta2);
    const Vec clipped = splat(clip), shrink = splat(1 - op.lr * op.weight_decay);
    const Vec rate = splat(step_size), root_unbias = splat(unbias), eps = splat(op.eps);
    for (int64_t i = 0; i < master.size(); i += kLanes) {
      const Vec g = grad.load(i) * clipped;
      const Vec mean = mul_add(beta1, m.load(i), rest1 * g);
      const Vec square = mul_add(beta2, v.load(i), rest2 * g * g);
      const Vec weight = hn::MulSub(master.load(i), shrink, rate * mean / mul_add(hn::Sqrt(square), root_unbias, eps));
      m.store(mean, i);
      v.store(square, i);
      master.store(weight, i);
      if (op.rounded) rounded.store(weight, i);
    }
  });
}

}  // namespace facet::cpu::HWY_NAMESPACE
