#pragma once

#include "study/report/tables.h"

namespace facet {

// Each file has its signature near its start, so that a later report knows what it may overwrite.
inline constexpr std::string_view kPageSignature = R"(<meta name="generator" content="Facet report">)";
inline constexpr std::string_view kMarkdownSignature = "<!-- Facet report -->";
inline constexpr std::string_view kCsvSignature = "table,layout,against,measure,value,low,high,seeds,verdict";

struct Report {
  Comparison comparison;
  std::vector<std::string> findings;
  std::vector<Table> tables;
};

std::string as_page(const Report& report);
std::string as_markdown(const Report& report);
std::string as_csv(const Report& report);      // One line for each cell of each table.
std::string as_summary(const Report& report);  // For a terminal.

}  // namespace facet
