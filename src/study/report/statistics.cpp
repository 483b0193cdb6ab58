#include "study/report/statistics.h"

#include <algorithm>
#include <numbers>

namespace facet {
namespace {

// P(|T| <= sqrt(n) tan(angle)) with n degrees of freedom, which for whole n is a finite series in cos(angle).
double central_mass(double angle, int64_t n) {
  const double cosine = std::cos(angle);
  double sum = 0;
  double term = n % 2 == 0 ? 1 : cosine;
  for (int64_t power = n % 2; power <= n - 2; power += 2) {
    sum += term;
    term *= cosine * cosine * static_cast<double>(power + 1) / static_cast<double>(power + 2);
  }
  return n % 2 == 0 ? std::sin(angle) * sum : 2 / std::numbers::pi * (angle + std::sin(angle) * sum);
}

}  // namespace

double student_95(int64_t degrees_of_freedom) {
  double low = 0;
  double high = std::numbers::pi / 2;
  for (int halving = 0; halving < 60; ++halving) {
    const double middle = (low + high) / 2;
    (central_mass(middle, degrees_of_freedom) < 0.95 ? low : high) = middle;
  }
  return std::sqrt(static_cast<double>(degrees_of_freedom)) * std::tan(low);
}

Estimate estimate(const BySeed& values, double least_deviation) {
  Estimate result{.count = std::ssize(values)};
  if (values.empty()) return result;
  const auto n = static_cast<double>(values.size());
  double sum = 0;
  for (const auto& [seed, value] : values) sum += value;
  result.mean = sum / n;
  if (values.size() < 2) return result;
  double squares = 0;
  for (const auto& [seed, value] : values) squares += (value - result.mean) * (value - result.mean);
  const double deviation = std::max(std::sqrt(squares / (n - 1)), least_deviation);
  result.margin = student_95(result.count - 1) * deviation / std::sqrt(n);
  return result;
}

BySeed paired_differences(const BySeed& a, const BySeed& b) {
  BySeed differences;
  for (const auto& [seed, value] : a) {
    if (const auto other = b.find(seed); other != b.end()) differences[seed] = value - other->second;
  }
  return differences;
}

}  // namespace facet
