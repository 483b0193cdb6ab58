// KDA's gates, as ops/streams.h defines them.

namespace facet::cpu::HWY_NAMESPACE {

// Room for a block of rows.
struct GateWork {
  GateWork(Arena& arena, const ops::KdaGatesForward& op)
      : f(take_matrix(arena, round_up(ceil_div(2048, op.f.cols + kLine), kAbreast), op.f.cols)),
        d(take_matrix(arena, f.rows, f.cols)),
        rate(take_vector(arena, f.cols)),
        bias(take_vector(arena, f.cols)),
        b(take_vector(arena, f.rows * op.b.cols)) {}

  Matrix f, d;
  float* rate;  // -exp(a_log), for each channel.
  float* bias;
  float* b;  // Its rows end to end, as each is too short for a vector.

  // Calls body(rows) on blocks, with their f and b loaded.
  template <class Body>
  void for_each_block(const ops::KdaGatesForward& op, Range rows, const Body& body) const {
    const int64_t heads = op.b.cols, dim = f.cols / heads;
    clear(rate, f.cols);
    clear(b, f.rows * heads);
    for (int64_t h = 0; h < heads; ++h) std::fill_n(rate + h * dim, dim, -std::exp(op.a_log.as<float>()[h]));
    copy(Row(op.dt_bias, 0), bias);
    for (int64_t first = rows.begin; first < rows.end; first += f.rows) {
      const Range block{first, std::min(rows.end, first + f.rows)};
      copy(rows_at(op.f, block), f);
      fetch_rows(op.b, block.end, f.rows);
      for (int64_t t = 0; t < block.size(); ++t) {
        const Row row(op.b, first + t);
        for (int64_t h = 0; h < heads; ++h) b[t * heads + h] = row.get(h);
      }
      body(block);
    }
  }
};

// log_decay, in place of f.
inline HWY_NOINLINE void find_log_decays(const GateWork w, int64_t rows) {
  for (int64_t t = 0; t < rows; t += kAbreast) {
    for (int64_t i = 0; i < w.f.cols; i += kLanes) {
      Vecs x, y, e;
      abreast([&](int r) { x[r] = load(w.f[t + r] + i) + load(w.bias + i); });
      softplus_each(x, y, e);
      abreast([&](int r) { store(y[r] * load(w.rate + i), w.f[t + r] + i); });
    }
  }
}

// df, in place of dlog_decay in d. It adds each channel's share to dbias and da_log.
inline HWY_NOINLINE void find_log_decays_back(const GateWork w, int64_t rows, float* dbias, float* da_log) {
  for (int64_t t = 0; t < rows; t += kAbreast) {
    for (int64_t i = 0; i < w.f.cols; i += kLanes) {
      Vecs x, y, e;
      abreast([&](int r) { x[r] = load(w.f[t + r] + i) + load(w.bias + i); });
      softplus_each(x, y, e);
      Vec to_bias = zeros(), to_rate = zeros();
      abreast([&](int r) {
        const Vec one = splat(1.0F), dsoft = load(w.d[t + r] + i) * load(w.rate + i);
        const Vec dx = dsoft * (hn::IfThenElse(x[r] < zeros(), e[r], one) / (one + e[r]));
        store(dx, w.d[t + r] + i);
        to_bias += dx;
        to_rate = mul_add(dsoft, y[r], to_rate);
      });
      add_to(dbias + i, to_bias);
      add_to(da_log + i, to_rate);
    }
  }
}

inline void kda_gates_forward(const ops::KdaGatesForward& op, Team team, Arena& scratch) {
  const Copies<GateWork, ops::KdaGatesForward> works(scratch, team.parts(op.f.rows, op.f.cols), op);
  if (scratch.planning()) return;
  const int64_t heads = op.b.cols;
  team.split(op.f.rows, op.f.cols, [&](Range rows, int64_t part) {
    const GateWork w = works[part];
    w.for_each_block(op, rows, [&](Range block) {
      find_log_decays(w, block.size());
      copy(w.f, rows_at(op.log_decay, block));
      for (int64_t i = 0; i < block.size() * heads; i += kLanes) store(sigmoid(load(w.b + i)), w.b + i);
      for (int64_t t = 0; t < block.size(); ++t)
        std::copy_n(w.b + t * heads, heads, op.beta.row<float>(block.begin + t));
    });
  });
}

inline void kda_gates_backward(const ops::KdaGatesBackward& op, Team team, Arena& scratch) {
  const ops::KdaGatesForward in{.f = op.f, .b = op.b, .dt_bias = op.dt_bias, .a_log = op.a_log};
  const int64_t heads = op.b.cols, dim = op.f.cols / heads, parts = team.parts(op.f.rows, op.f.cols);
  const PartialSums dbiases(scratch, parts, op.f.cols), da_logs(scratch, parts, op.f.cols);
  const Copies<GateWork, ops::KdaGatesForward> works(scratch, parts, in);
  if (scratch.planning()) return;
  team.split(op.f.rows, op.f.cols, [&](Range rows, int64_t part) {
    const GateWork w = works[part];
    float* dbias = dbiases.start(part);
    float* da_log = da_logs.start(part);
    w.for_each_block(in, rows, [&](Range block) {
      copy(rows_at(op.dlog_decay, block), w.d);
      fetch_rows(op.db, block.begin, block.size());
      find_log_decays_back(w, block.size(), dbias, da_log);
      copy(w.d, rows_at(op.df, block));
      for (int64_t i = 0; i < block.size() * heads; i += kLanes) {
        Vec slope;
        logistic(load(w.b + i), slope);
        store(slope, w.b + i);
      }
      for (int64_t t = 0; t < block.size(); ++t) {
        const Row db(op.db, block.begin + t);
        for (int64_t h = 0; h < heads; ++h) db.set(h, op.dbeta.row<float>(block.begin + t)[h] * w.b[t * heads + h]);
      }
    });
  });
  dbiases.finish(op.ddt_bias);
  const float* shares = da_logs.total();
  for (int64_t h = 0; h < heads; ++h)
    op.da_log.as<float>()[h] += std::accumulate(shares + h * dim, shares + (h + 1) * dim, 0.0F);
}

}  // namespace facet::cpu::HWY_NAMESPACE
