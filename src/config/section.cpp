#include "facet/config/section.h"

#include <fmt/ranges.h>

#include <algorithm>
#include <charconv>

#include "config/internal/document.h"
#include "facet/core/error.h"
#include "facet/core/format.h"

namespace facet {
namespace {

using Path = std::vector<std::string>;

const Json* find_value(const Json& root, const Path& path, const std::string& key) {
  const Json* at = &root;
  for (const std::string& step : path) {
    if (!at->contains(step)) return nullptr;
    at = &(*at)[step];
  }
  return at->contains(key) ? &(*at)[key] : nullptr;
}

Json& resolved_slot(Section::State& state, const Path& path, const std::string& key) {
  Json* at = &state.resolved;
  for (const std::string& step : path) at = &(*at)[step];
  return (*at)[key];
}

// Copies a key's value, or its default, into the resolved config, where the caller may tidy it.
Json& resolve(Section::State& state, const Path& path, const std::string& key, const Json& fallback) {
  const Json* given = state.given(path, key);
  if (state.bases.contains(path) && find_value(state.document.root(), path, key) == nullptr) {
    state.derived.emplace_back(path, key);
  }
  return resolved_slot(state, path, key) = given != nullptr ? *given : fallback;
}

std::optional<int64_t> as_count(const Json& value) {
  if (!value.is_number() && !value.is_string()) return std::nullopt;
  try {
    return parse_count(value.is_string() ? value.get<std::string>() : value.dump(), "");
  } catch (const InputError&) {
    return std::nullopt;
  }
}

std::optional<double> as_number(const Json& value, const Interval& allowed) {
  double x = NAN;
  if (value.is_number()) x = value.get<double>();
  // `--set optimizer.lr=.001` is not JSON, so it arrives as text.
  if (const auto* text = value.get_ptr<const std::string*>()) {
    const char* end = text->data() + text->size();
    if (std::from_chars(text->data(), end, x).ptr != end) {
      const auto count = as_count(value);
      x = count ? static_cast<double>(*count) : NAN;
    }
  }
  const bool inside = (x > allowed.low || (allowed.low_allowed && x == allowed.low)) &&
                      (x < allowed.high || (allowed.high_allowed && x == allowed.high));
  return inside ? std::optional(x) : std::nullopt;
}

std::string describe(const Interval& allowed) {
  return fmt::format("{} {} and {} {}", allowed.low_allowed ? "at least" : "above", allowed.low,
                     allowed.high_allowed ? "at most" : "below", allowed.high);
}

void list_keys(const Json& object, const std::string& prefix, std::vector<std::string>& keys) {
  for (const auto& [key, value] : object.items()) {
    keys.push_back(prefix + key);
    if (value.is_object()) list_keys(value, prefix + key + ".", keys);
  }
}

void refuse_unknown(const Section::State& state, const Json& given, const Json& known, const std::string& prefix) {
  for (const auto& [key, value] : given.items()) {
    const std::string dotted = prefix + key;
    if (known.contains(key)) {
      if (value.is_object()) refuse_unknown(state, value, known[key], dotted + ".");
      continue;
    }
    std::vector<std::string> keys{"extends", "train.tokens", "train.steps"};
    list_keys(state.resolved, "", keys);
    // The right word in the wrong section is likelier than a slip of the keyboard.
    std::vector<std::string> misplaced;
    const std::string ending = "." + key;
    std::ranges::copy_if(keys, std::back_inserter(misplaced),
                         [&](const std::string& k) { return k.ends_with(ending); });
    const std::string nearest = nearest_word(dotted, misplaced.empty() ? keys : misplaced);
    throw InputError("{}: unknown key {:.200}; {} {}", state.document.origin(dotted), dotted,
                     nearest == dotted ? "write nested objects, not dots, for" : "the nearest known key is", nearest);
  }
}

}  // namespace

const Json* Section::State::given(const Path& path, const std::string& key) const {
  if (const Json* own = find_value(document.root(), path, key)) return own;
  for (const auto& [section, base] : bases) {
    if (path.size() < section.size() || !std::equal(section.begin(), section.end(), path.begin())) continue;
    Path inherited = base;
    inherited.insert(inherited.end(), path.begin() + std::ssize(section), path.end());
    return find_value(document.root(), inherited, key);
  }
  return nullptr;
}

void Section::State::drop_derived_keys() {
  for (const auto& [path, key] : derived) {
    Json* at = &resolved;
    for (const std::string& step : path) at = at != nullptr && at->contains(step) ? &(*at)[step] : nullptr;
    if (at != nullptr) at->erase(key);
  }
}

void Section::State::refuse_unknown_keys() const { refuse_unknown(*this, document.root(), resolved, ""); }

void Section::fail(const std::string& key, const std::string& fix) const {
  Path whole = path_;
  whole.push_back(key);
  const std::string dotted = fmt::format("{}", fmt::join(whole, "."));
  throw InputError("{}: {} is {}; {}", state_->document.origin(dotted), dotted,
                   show_json(resolved_slot(*state_, path_, key)), fix);
}

bool Section::has(const std::string& key) const { return state_->given(path_, key) != nullptr; }

Section Section::child(const std::string& key) {
  Json& value = resolve(*state_, path_, key, Json::object());
  if (!value.is_object()) fail(key, "it must be an object, in braces");
  value.clear();
  Path path = path_;
  path.push_back(key);
  return {*state_, std::move(path)};
}

std::optional<Section> Section::optional_child(const std::string& key) {
  if (resolve(*state_, path_, key, Json()).is_null()) return std::nullopt;
  return child(key);
}

void Section::pass_on(const std::string& key) { resolve(*state_, path_, key, Json()); }

std::vector<int64_t> Section::counts(const std::string& key, const std::vector<int64_t>& fallback, int64_t low,
                                     int64_t high) {
  Json& list = resolve(*state_, path_, key, fallback);
  std::vector<int64_t> counts;
  for (const Json& value : list.is_array() ? list : Json::array({list})) {
    const auto count = as_count(value);
    if (!count || *count < low || *count > high) {
      fail(key, fmt::format("it must be a list of whole numbers in brackets, such as [0,1], each from {} to {}", low,
                            with_commas(high)));
    }
    counts.push_back(*count);
  }
  return counts;
}

int64_t Section::count(const std::string& key, int64_t fallback, int64_t low, int64_t high) {
  Json& value = resolve(*state_, path_, key, fallback);
  const auto count = as_count(value);
  if (!count || *count < low || *count > high) {
    fail(key, fmt::format("it must be a whole number from {} to {} (K, M and B are allowed)", low, with_commas(high)));
  }
  return value = *count;
}

int64_t Section::count_following(const std::string& key, int64_t leader, int64_t low, int64_t high) {
  if (!has(key)) state_->derived.emplace_back(path_, key);
  return count(key, leader, low, high);
}

std::optional<int64_t> Section::count_or(const std::string& key, const std::string& word,
                                         std::optional<int64_t> fallback, int64_t high) {
  return count_or(key, word, fallback, 1, high);
}

std::optional<int64_t> Section::count_or(const std::string& key, const std::string& word,
                                         std::optional<int64_t> fallback, int64_t low, int64_t high) {
  Json& value = resolve(*state_, path_, key, fallback ? Json(*fallback) : Json(word));
  if (value == word) return std::nullopt;
  const auto count = as_count(value);
  if (!count || *count < low || *count > high) {
    fail(key, fmt::format("it must be \"{}\" or a whole number from {} to {}", word, low, with_commas(high)));
  }
  value = *count;
  return count;
}

double Section::number(const std::string& key, double fallback, const Interval& allowed) {
  Json& value = resolve(*state_, path_, key, fallback);
  const auto number = as_number(value, allowed);
  if (!number) fail(key, "it must be a number that is " + describe(allowed));
  return value = *number;
}

std::vector<double> Section::numbers(const std::string& key, const std::vector<double>& fallback,
                                     const Interval& allowed) {
  Json& list = resolve(*state_, path_, key, fallback);
  if (!list.is_array() || list.size() != fallback.size() ||
      !std::all_of(list.begin(), list.end(), [&](const Json& value) { return as_number(value, allowed); })) {
    fail(key, fmt::format("it must be a list of {} numbers, each {}", fallback.size(), describe(allowed)));
  }
  for (Json& value : list) value = *as_number(value, allowed);
  return list.get<std::vector<double>>();
}

bool Section::flag(const std::string& key, bool fallback) {
  const Json& value = resolve(*state_, path_, key, fallback);
  if (!value.is_boolean()) fail(key, "it must be true or false");
  return value.get<bool>();
}

std::string Section::text(const std::string& key, const std::string& fallback) {
  const Json& value = resolve(*state_, path_, key, fallback.empty() ? Json() : Json(fallback));
  if (!value.is_string() && !value.is_null()) fail(key, "it must be text, in double quotes");
  return value.is_null() ? "" : value.get<std::string>();
}

std::string Section::choice(const std::string& key, const std::string& fallback,
                            const std::vector<std::string>& choices) {
  const Json& value = resolve(*state_, path_, key, fallback);
  if (!value.is_string() || std::ranges::count(choices, value.get<std::string>()) == 0) {
    fail(key, fmt::format("it must be one of {}", fmt::join(choices, ", ")));
  }
  return value.get<std::string>();
}

std::vector<std::string> Section::texts(const std::string& key, const std::vector<std::string>& fallback) {
  Json& list = resolve(*state_, path_, key, fallback);
  if (list.is_string()) list = Json::array({list});
  if (list.is_null()) list = Json::array();
  if (!list.is_array() || !std::all_of(list.begin(), list.end(), [](const Json& value) { return value.is_string(); })) {
    fail(key, "it must be text or a list of texts, in double quotes");
  }
  return list.get<std::vector<std::string>>();
}

}  // namespace facet
