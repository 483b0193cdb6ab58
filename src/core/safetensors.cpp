#include "facet/core/safetensors.h"

#include <fmt/ranges.h>

#include <cmath>
#include <cstring>
#include <nlohmann/json.hpp>

#include "facet/core/dtype.h"
#include "facet/core/error.h"
#include "facet/core/format.h"
#include "facet/core/tensor.h"

namespace facet {
namespace {

static_assert(std::endian::native == std::endian::little, "every file format here is little-endian");

int64_t stored_width(const std::string& dtype) {
  static const std::map<std::string, int64_t> kWidths{
      {"F64", 8}, {"I64", 8}, {"U64", 8}, {"F32", 4},  {"I32", 4},     {"U32", 4},     {"F16", 2}, {"BF16", 2},
      {"I16", 2}, {"U16", 2}, {"I8", 1},  {"BOOL", 1}, {"F8_E4M3", 1}, {"F8_E5M2", 1}, {"U8", 1}};
  const auto found = kWidths.find(dtype);
  return found == kWidths.end() ? 0 : found->second;
}

StoredTensor parse_entry(const nlohmann::json& entry, std::span<const std::byte> data, const std::string& where) {
  StoredTensor tensor{.dtype = entry.at("dtype").get<std::string>()};
  int64_t bytes = stored_width(tensor.dtype);
  if (bytes == 0) throw InputError("{} has the unknown type {}", where, tensor.dtype);
  const auto sizes = [&](const char* key) {
    const auto& list = entry.at(key).get_ref<const nlohmann::json::array_t&>();
    Shape values;
    for (const auto& value : list) {
      if (!value.is_number_unsigned() || value.get<int64_t>() < 0) throw InputError("{} has a bad {}", where, key);
      values.push_back(value.get<int64_t>());
    }
    return values;
  };
  tensor.shape = sizes("shape");
  for (const int64_t extent : tensor.shape) {
    if (__builtin_mul_overflow(bytes, extent, &bytes)) throw InputError("{} has an impossible shape", where);
  }
  const Shape range = sizes("data_offsets");
  if (range.size() != 2 || range[1] - range[0] != bytes) {
    throw InputError("{} has data_offsets that do not match its shape {}", where, format_shape(tensor.shape));
  }
  if (range[1] > std::ssize(data)) {
    throw InputError("{} ends {} bytes past the end of the file, which is truncated; copy it again", where,
                     range[1] - std::ssize(data));
  }
  tensor.bytes = data.subspan(range[0], bytes);
  return tensor;
}

float half_to_float(uint16_t bits) {
  const int exponent = (bits >> 10) & 31;
  const int fraction = bits & 1023;
  float magnitude = fraction == 0 ? INFINITY : NAN;
  if (exponent < 31) {
    magnitude = std::ldexp(static_cast<float>(exponent == 0 ? 2 * fraction : 1024 + fraction), exponent - 25);
  }
  return (bits >> 15) != 0 ? -magnitude : magnitude;
}

// One table serves the formats of 16 bits and less, as ldexp is slow.
float half_from_table(uint16_t bits) {
  static const std::vector<float> kValues = [] {
    std::vector<float> values(1 << 16);
    for (size_t i = 0; i < values.size(); ++i) values[i] = half_to_float(static_cast<uint16_t>(i));
    return values;
  }();
  return kValues[bits];
}

float e5m2_to_float(uint8_t bits) { return half_from_table(static_cast<uint16_t>(bits << 8)); }

// Its exponent is biased by 8 less than a half's. It has no infinity, and one NaN of each sign.
float e4m3_to_float(uint8_t bits) {
  return (bits & 127) == 127 ? NAN
                             : 256 * half_from_table(static_cast<uint16_t>((bits & 128) << 8 | (bits & 127) << 7));
}

template <class Stored, class Value, class Convert = std::identity>
std::vector<Value> decode_values(const StoredTensor& tensor, Convert convert = {}) {
  std::vector<Value> values(tensor.bytes.size() / sizeof(Stored));
  for (size_t i = 0; i < values.size(); ++i) {
    Stored stored;
    std::memcpy(&stored, tensor.bytes.data() + i * sizeof(Stored), sizeof(Stored));
    values[i] = static_cast<Value>(convert(stored));
  }
  return values;
}

}  // namespace

int64_t element_count(const Shape& shape) {
  int64_t count = 1;
  for (const int64_t extent : shape) count *= extent;
  return count;
}

std::string format_shape(const Shape& shape) { return fmt::format("[{}]", fmt::join(shape, ", ")); }

SafetensorsIndex parse_safetensors(std::span<const std::byte> file, const std::string& source) {
  uint64_t header_bytes = 0;
  if (file.size() > sizeof header_bytes) std::memcpy(&header_bytes, file.data(), sizeof header_bytes);
  if (header_bytes == 0 || header_bytes > kMaxSafetensorsHeaderBytes) {
    throw InputError("{} is not a safetensors file, or its header is over the limit of {}", source,
                     human_bytes(kMaxSafetensorsHeaderBytes));
  }
  file = file.subspan(sizeof header_bytes);
  if (header_bytes > file.size()) throw InputError("{} is truncated inside its header; copy it again", source);

  const auto limit_depth = [&](int depth, nlohmann::json::parse_event_t, const nlohmann::json&) {
    if (depth > 4) throw InputError("{} is not a safetensors file: its header nests over 4 deep", source);
    return true;
  };
  SafetensorsIndex index;
  try {
    const auto* text = reinterpret_cast<const char*>(file.data());
    const auto header = nlohmann::json::parse(text, text + header_bytes, limit_depth);
    for (const auto& [name, entry] : header.get_ref<const nlohmann::json::object_t&>()) {
      if (name != "__metadata__") {
        index.tensors[name] =
            parse_entry(entry, file.subspan(header_bytes), fmt::format("{}: tensor {}", source, name));
      } else if (!entry.is_null()) {
        entry.get_to(index.metadata);
      }
    }
  } catch (const nlohmann::json::exception& error) {
    throw InputError("{} has a damaged safetensors header: {:.200}", source, error.what());
  }
  return index;
}

SafetensorsReader::SafetensorsReader(const std::filesystem::path& path)
    : source_(path.string()), file_(path), index_(parse_safetensors(file_.bytes(), source_)) {}

const StoredTensor& SafetensorsReader::at(const std::string& name) const {
  const auto found = index_.tensors.find(name);
  if (found != index_.tensors.end()) return found->second;
  std::vector<std::string> names;
  names.reserve(index_.tensors.size());
  for (const auto& entry : index_.tensors) names.push_back(entry.first);
  throw InputError("{} has no tensor {}{}", source_, name,
                   names.empty() ? "" : "; the nearest is " + nearest_word(name, names));
}

void SafetensorsReader::check_floats(const std::string& name, const Shape& shape) const {
  const StoredTensor& tensor = at(name);
  if (tensor.shape != shape) {
    throw InputError("{}: tensor {} is {}, but the config needs {}", source_, name, format_shape(tensor.shape),
                     format_shape(shape));
  }
  if (!tensor.dtype.starts_with('F') && tensor.dtype != "BF16") {
    throw InputError("{}: tensor {} is {}; save it as F32, BF16, F16 or F64", source_, name, tensor.dtype);
  }
}

std::vector<float> SafetensorsReader::floats(const std::string& name, const Shape& shape) const {
  check_floats(name, shape);
  const StoredTensor& tensor = at(name);
  file_.release_pages();  // Or reading a whole checkpoint would double the resident memory.
  if (tensor.dtype == "F32") return decode_values<float, float>(tensor);
  if (tensor.dtype == "F64") return decode_values<double, float>(tensor);
  if (tensor.dtype == "BF16") return decode_values<BFloat16, float>(tensor, to_float);
  if (tensor.dtype == "F8_E4M3") return decode_values<uint8_t, float>(tensor, e4m3_to_float);
  if (tensor.dtype == "F8_E5M2") return decode_values<uint8_t, float>(tensor, e5m2_to_float);
  return decode_values<uint16_t, float>(tensor, half_from_table);
}

std::vector<int64_t> SafetensorsReader::integers(const std::string& name) const {
  const StoredTensor& tensor = at(name);
  if (tensor.dtype == "I32") return decode_values<int32_t, int64_t>(tensor);
  if (tensor.dtype == "I64") return decode_values<int64_t, int64_t>(tensor);
  throw InputError("{}: tensor {} is {}; save it as I32 or I64", source_, name, tensor.dtype);
}

SafetensorsWriter::SafetensorsWriter(const std::filesystem::path& path, const std::vector<Entry>& entries,
                                     const std::map<std::string, std::string>& metadata)
    : file_(path) {
  auto header = nlohmann::json::object();
  if (!metadata.empty()) header["__metadata__"] = metadata;
  for (const auto& [name, shape] : entries) {
    const int64_t start = std::exchange(remaining_, remaining_ + element_count(shape));
    header[name] = {{"dtype", "F32"}, {"shape", shape}, {"data_offsets", {4 * start, 4 * remaining_}}};
  }
  std::string text = header.dump();
  text.resize(round_up(std::ssize(text), 8), ' ');
  const uint64_t header_bytes = text.size();
  file_.write(std::as_bytes(std::span(&header_bytes, 1)));
  file_.write(text);
}

void SafetensorsWriter::append(std::span<const float> values) {
  file_.write(std::as_bytes(values));
  remaining_ -= std::ssize(values);
}

void SafetensorsWriter::commit() {
  if (remaining_ != 0) throw Error("a safetensors file is {} values short of its header", remaining_);
  file_.commit();
}

}  // namespace facet
