#pragma once

#include <cmath>
#include <cstdint>
#include <map>

namespace facet {

// One measurement of a layout, by seed.
using BySeed = std::map<uint64_t, double>;

// A mean, and half the width of its 95% Student interval.
struct Estimate {
  double mean = NAN;
  double margin = NAN;  // NaN from fewer than two values.
  int64_t count = 0;

  bool has_interval() const { return !std::isnan(margin); }
  bool excludes_zero() const { return std::abs(mean) > margin; }
};

// A few coarse values can agree by chance, so their deviation is taken to be at least `least_deviation`.
Estimate estimate(const BySeed& values, double least_deviation = 0);

// a - b at each seed that both have.
BySeed paired_differences(const BySeed& a, const BySeed& b);

// The t for which Student's distribution has 95% of its mass in [-t, t].
double student_95(int64_t degrees_of_freedom);

}  // namespace facet
