// The kernels of ops/internal/muon.h, which has their equations.

namespace facet::cpu::HWY_NAMESPACE {

inline bool step_is_sound(const Tensor& stats) {
  return std::isfinite(stats.as<float>()[0]) && std::isfinite(stats.as<float>()[1]);
}

inline void muon_momentum(const ops::MuonMomentum& op, Team team) {
  if (!step_is_sound(op.stats)) return;
  const double norm = std::sqrt(double{op.stats.as<float>()[1]});
  const double clip = op.clip == 0 ? 1 : std::min(1.0, op.clip / (norm + 1e-6));
  team.cover(1, op.m.cols, [&](int64_t, Range columns) {
    const Row grad(op.grad, 0, columns), m(op.m, 0, columns);
    const Vec momentum = splat(op.momentum), rest = splat((1 - op.momentum) * clip);
    for (int64_t i = 0; i < m.size(); i += kLanes) {
      const Vec fresh = rest * grad.load(i);
      const Vec mean = mul_add(momentum, m.load(i), fresh);
      m.store(mean, i);
      grad.store(mul_add(momentum, mean, fresh), i);
    }
  });
}

inline void muon_normalize(const ops::MuonNormalize& op, Team team) {
  const float factor = 1 / std::max(std::sqrt(*op.squares.as<float>()), op.floor);
  team.cover(1, op.x.cols, [&](int64_t, Range columns) {
    const Row x(op.x, 0, columns);
    for (int64_t i = 0; i < x.size(); i += kLanes) x.store(x.load(i) * splat(factor), i);
  });
}

inline void muon_update(const ops::MuonUpdate& op, Team team) {
  if (!step_is_sound(op.stats)) return;
  team.cover(1, op.master.cols, [&](int64_t, Range columns) {
    const Row master(op.master, 0, columns), direction(op.direction, 0, columns), rounded(op.rounded, 0, columns);
    const Vec decay = splat(op.lr * op.weight_decay), rate = splat(op.lr * op.scale);
    for (int64_t i = 0; i < master.size(); i += kLanes) {
      const Vec old = master.load(i);
      const Vec weight = old - mul_add(rate, direction.load(i), decay * old);
      master.store(weight, i);
      if (op.rounded) rounded.store(weight, i);
    }
  });
}

}  // namespace facet::cpu::HWY_NAMESPACE
