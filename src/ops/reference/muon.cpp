#include "ops/internal/muon.h"

#include <algorithm>

#include "ops/reference/matrix.h"

namespace facet::reference {
namespace {

bool step_is_sound(const Matrix& stats) { return std::isfinite(stats[0][0]) && std::isfinite(stats[0][1]); }

void muon_momentum(const ops::MuonMomentum& op) {
  const Matrix stats(op.stats);
  if (!step_is_sound(stats)) return;
  const double clipping = op.clip > 0 ? std::min(1.0, op.clip / (std::sqrt(stats[0][1]) + 1e-6)) : 1;
  Matrix grad(op.grad);
  Matrix m(op.m);
  for (int64_t i = 0; i < m.cols(); ++i) {
    const double g = grad[0][i] * clipping;
    m[0][i] = op.momentum * m[0][i] + (1 - op.momentum) * g;
    grad[0][i] = op.momentum * m[0][i] + (1 - op.momentum) * g;
  }
  m.store(op.m);
  grad.store(op.grad);
}

void muon_normalize(const ops::MuonNormalize& op) {
  const double norm = std::max<double>(std::sqrt(Matrix(op.squares)[0][0]), op.floor);
  Matrix x(op.x);
  for (double& value : x[0]) value /= norm;
  x.store(op.x);
}

void muon_update(const ops::MuonUpdate& op) {
  if (!step_is_sound(Matrix(op.stats))) return;
  const Matrix direction(op.direction);
  Matrix master(op.master);
  for (double& value : master[0]) value *= 1 - op.lr * op.weight_decay;
  add_scaled(master[0], -op.lr * op.scale, direction[0]);
  master.store(op.master);
  master.store(op.rounded);
}

}  // namespace

void define_muon(Device& device) {
  device.define<ops::MuonMomentum>(muon_momentum);
  device.define<ops::MuonNormalize>(muon_normalize);
  device.define<ops::MuonUpdate>(muon_update);
}

}  // namespace facet::reference
