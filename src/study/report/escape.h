#pragma once

// Users' text, made to stay text in each of a report's formats.

#include <string>
#include <string_view>

namespace facet {

// Valid UTF-8 on one line: control characters become spaces, and stray bytes U+FFFD. The others all start with this.
std::string printable(std::string_view text);

std::string html_text(std::string_view text);  // Also for quoted attributes.
std::string markdown_text(std::string_view text);
// A quoted field. One that a spreadsheet could take for a formula, a number or a date gets a leading apostrophe.
std::string csv_text(std::string_view text);

}  // namespace facet
