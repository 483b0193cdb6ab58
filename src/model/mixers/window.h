#pragma once

#include <algorithm>
#include <optional>

#include "facet/model/mixer.h"

namespace facet {

// A window of recent tokens, the current one included.
struct Window {
  std::optional<int64_t> size;  // Absent for the whole prefix.

  static Window read(Section& section, const std::string& key, std::optional<int64_t> fallback) {
    return {section.count_or(key, "full", fallback, 1 << 24)};
  }
  int64_t within(int64_t length) const { return std::min(size.value_or(length), length); }
  // How many tokens it holds, on average over a sequence.
  double mean(int64_t length) const {
    const auto w = static_cast<double>(within(length));
    return w - w * w / (2 * static_cast<double>(length));
  }
  int64_t within(const Pass& pass) const { return within(pass.position.value_or(0) + pass.sequences.length); }
};

}  // namespace facet
