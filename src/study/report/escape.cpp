#include "study/report/escape.h"

#include <fmt/format.h>

#include <cctype>

#include "facet/core/text.h"

namespace facet {
namespace {

bool is_ascii_alnum(char c) { return static_cast<unsigned char>(c) < 0x80 && std::isalnum(c) != 0; }

}  // namespace

std::string printable(std::string_view text) {
  std::string out;
  for (size_t bad = 0; (bad = find_invalid_utf8(text)) != std::string_view::npos; text.remove_prefix(bad + 1)) {
    out.append(text.substr(0, bad)).append("\uFFFD");
  }
  out += text;
  for (char& c : out) {
    if (static_cast<unsigned char>(c) < 0x20 || c == 0x7f) c = ' ';
  }
  return out;
}

std::string html_text(std::string_view text) {
  std::string out;
  for (const char c : printable(text)) {
    out +=
        std::string_view("&<>\"'").find(c) == std::string_view::npos ? std::string(1, c) : fmt::format("&#{};", int{c});
  }
  return out;
}

std::string markdown_text(std::string_view text) {
  const std::string in = printable(text);
  std::string out;
  for (size_t i = 0; i < in.size(); ++i) {
    const char c = in[i];
    const bool in_word = i > 0 && i + 1 < in.size() && is_ascii_alnum(in[i - 1]) && is_ascii_alnum(in[i + 1]);
    const bool inline_mark = std::string_view("\\`*[]<>|&~$#@").find(c) != std::string_view::npos;
    // These start a list or a bare link.
    const bool leads =
        in.find_first_not_of(" 0123456789") == i && std::string_view("+-.)=").find(c) != std::string_view::npos;
    const bool links = in.compare(i, 3, "://") == 0 || (c == '.' && i >= 3 && in.compare(i - 3, 3, "www") == 0);
    if (inline_mark || leads || links || (c == '_' && !in_word)) out += '\\';
    out += c;
  }
  return out;
}

std::string csv_text(std::string_view text) {
  const std::string in = printable(text);
  const size_t first = in.find_first_not_of(' ');
  const bool risky =
      first != std::string::npos && std::string_view("=+-@.0123456789").find(in[first]) != std::string_view::npos;
  std::string out = risky ? "\"'" : "\"";
  for (const char c : in) out.append(c == '"' ? 2 : 1, c);
  return out + '"';
}

}  // namespace facet
