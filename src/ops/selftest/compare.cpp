// How far a device's outputs are from the reference's.

#include <algorithm>
#include <cmath>

#include "facet/ops/host_device.h"
#include "facet/ops/selftest.h"
#include "facet/ops/trial.h"
#include "ops/refusal.h"

namespace facet {
namespace {

// One wrong row among thousands hardly moves a tensor's error, so each row has a bound too: this many tolerances.
constexpr double kRowRoom = 10;

struct Distance {
  double error = 0;
  int64_t row = -1;  // Where one row set the error.
};

Distance distance(const Trial::Result& got, const Trial::Result& expected) {
  if (!got.sound) return {HUGE_VAL};
  if (expected.values.empty()) return {};
  const int64_t rows = std::ssize(expected.values) / expected.cols;
  std::vector<double> differences(rows);
  std::vector<double> sizes(rows);
  double difference = 0;
  double size = 0;
  for (int64_t row = 0; row < rows; ++row) {
    for (int64_t i = row * expected.cols; i < (row + 1) * expected.cols; ++i) {
      differences[row] += std::pow(double{got.values[i]} - expected.values[i], 2);
      sizes[row] += std::pow(expected.values[i], 2);
    }
    difference += differences[row];
    size += sizes[row];
  }
  // Inputs are of order 1, so an answer of this size is zero, and the error is then absolute.
  const auto count = static_cast<double>(expected.values.size());
  if (size <= 1e-12 * count) size = count;
  Distance worst{std::sqrt(difference / size)};
  if (!std::isfinite(worst.error)) return {HUGE_VAL};
  // A row can be small by cancellation and still carry the usual rounding, so none counts as under half the usual size.
  const double least = size / static_cast<double>(rows) / 4;
  for (int64_t row = 0; row < rows; ++row) {
    const double error = std::sqrt(differences[row] / std::max(sizes[row], least)) / kRowRoom;
    if (error > worst.error) worst = {error, row};
  }
  return worst;
}

std::vector<Trial::Result> results_on(Device& device, const OpCase& op_case) {
  Trial trial(device);
  op_case.body(trial);
  return trial.results();
}

}  // namespace

OpResult check_op_case(const OpCase& op_case, Device& device) {
  std::vector<Trial::Result> got;
  try {
    got = results_on(device, op_case);
  } catch (const Refusal&) {
    return {.name = op_case.name, .refused = true};
  }
  const std::vector<Trial::Result> expected = results_on(*make_reference_device(), op_case);
  if (expected.empty()) throw Error("the op case {} checks nothing", op_case.name);
  OpResult worst;
  for (size_t i = 0; i < expected.size(); ++i) {
    const auto [error, row] = distance(got[i], expected[i]);
    if (i == 0 || error / expected[i].tolerance > worst.error / worst.tolerance) {
      worst = {op_case.name, got[i].name + (row < 0 ? "" : fmt::format(", row {}", row)), error, expected[i].tolerance};
    }
  }
  return worst;
}

}  // namespace facet
