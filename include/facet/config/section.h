#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

namespace facet {

// The numbers that a key accepts.
struct Interval {
  double low = 0;
  double high = 1e30;
  bool low_allowed = true;
  bool high_allowed = true;
};
inline constexpr Interval kPositive{.low_allowed = false};

// One object of a config. Each call reads a key, or takes its default, and checks the value; a wrong one throws
// InputError with the file and the key. Reading a key is what makes it known, and puts it in the resolved config.
class Section {
 public:
  struct State;
  Section(State& state, std::vector<std::string> path) : state_(&state), path_(std::move(path)) {}

  Section child(const std::string& key);
  std::optional<Section> optional_child(const std::string& key);  // Absent where the key is absent or null.
  bool has(const std::string& key) const;

  // Also takes text such as "350M".
  int64_t count(const std::string& key, int64_t fallback, int64_t low, int64_t high);
  // For a key whose default is another key's value. The resolved config has it only if it is given, so that it goes on
  // following the other one.
  int64_t count_following(const std::string& key, int64_t leader, int64_t low, int64_t high);
  // One count or a list of them.
  std::vector<int64_t> counts(const std::string& key, const std::vector<int64_t>& fallback, int64_t low, int64_t high);
  // A count of at least 1 or, as no value, `word`.
  std::optional<int64_t> count_or(const std::string& key, const std::string& word, std::optional<int64_t> fallback,
                                  int64_t high);
  // The same from `low` on.
  std::optional<int64_t> count_or(const std::string& key, const std::string& word, std::optional<int64_t> fallback,
                                  int64_t low, int64_t high);
  double number(const std::string& key, double fallback, const Interval& allowed);
  std::vector<double> numbers(const std::string& key, const std::vector<double>& fallback, const Interval& allowed);
  bool flag(const std::string& key, bool fallback);
  std::string text(const std::string& key, const std::string& fallback = "");  // null is "".
  std::string choice(const std::string& key, const std::string& fallback, const std::vector<std::string>& choices);
  // One string or a list of them.
  std::vector<std::string> texts(const std::string& key, const std::vector<std::string>& fallback = {});

  // Makes a key known, whatever it holds, for another reader to check.
  void pass_on(const std::string& key);

  // Refuses a key that has been read. `fix` continues "KEY is VALUE; ".
  [[noreturn]] void fail(const std::string& key, const std::string& fix) const;

 private:
  State* state_;
  std::vector<std::string> path_;
};

}  // namespace facet
