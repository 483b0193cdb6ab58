#include <fmt/ranges.h>

#include <algorithm>

#include "facet/core/format.h"
#include "study/report/escape.h"
#include "study/report/formats.h"

namespace facet {
namespace {

std::string markdown_table(const Table& table, const Comparison& comparison) {
  std::string header = "| Layout |";
  std::string rule = "|---|";
  for (size_t i = 0; i < table.columns.size(); ++i) {
    header += fmt::format(" {}{} |", table.columns[i], table.hints[i]);
    rule += "--:|";
  }
  std::string out = header + "\n" + rule + "\n";
  for (const TableRow& row : table.rows) {
    out += fmt::format("| {} |", markdown_text(comparison.layouts[row.layout].name));
    for (const Cell& cell : row.cells) out += fmt::format(" {0}{1}{0} |", cell.best ? "**" : "", cell.plain());
    out += "\n";
  }
  return out;
}

std::string csv_numbers(const Estimate& value) {
  if (!value.has_interval()) return fmt::format("{},,", value.mean);
  return fmt::format("{},{},{}", value.mean, value.mean - value.margin, value.mean + value.margin);
}

}  // namespace

std::string as_markdown(const Report& report) {
  std::string out = fmt::format("{}\n# {}\n", kMarkdownSignature, markdown_text(report.comparison.title));
  for (const auto* sentences : {&report.findings, &report.comparison.cautions}) {
    for (const std::string& sentence : *sentences) out += fmt::format("\n{}\n", markdown_text(sentence));
  }
  for (const Table& table : report.tables) {
    out += fmt::format("\n## {}\n\n", markdown_text(table.title));
    if (!table.note.empty()) out += table.note + "\n\n";
    out += markdown_table(table, report.comparison);
  }
  return out;
}

std::string as_csv(const Report& report) {
  const std::vector<Layout>& layouts = report.comparison.layouts;
  std::string out = fmt::format("{}\r\n", kCsvSignature);
  for (const Table& table : report.tables) {
    const std::string against = table.against ? csv_text(layouts[*table.against].name) : "";
    for (const TableRow& row : table.rows) {
      for (size_t i = 0; i < row.cells.size(); ++i) {
        const Cell& cell = row.cells[i];
        if (cell.text.empty()) continue;
        out += fmt::format("{},{},{},{},{},{},{}\r\n", table.id, csv_text(layouts[row.layout].name), against,
                           table.columns[i], csv_numbers(cell.value),
                           cell.value.count > 0 ? std::to_string(cell.value.count) : "", name_of(cell.verdict));
      }
    }
  }
  // Without the mark, Excel reads UTF-8 as a legacy encoding.
  const bool ascii = std::ranges::all_of(out, [](unsigned char c) { return c < 0x80; });
  return ascii ? out : "\uFEFF" + out;
}

std::string as_summary(const Report& report) {
  const Table& table = report.tables.front();
  std::vector<std::vector<std::string>> rows{{"Layout"}};
  rows[0].insert(rows[0].end(), table.columns.begin(), table.columns.end());
  for (const TableRow& row : table.rows) {
    rows.push_back({printable(report.comparison.layouts[row.layout].name)});
    for (const Cell& cell : row.cells) rows.back().push_back(cell.plain());
  }
  std::string out = format_table(rows) + "\n";
  for (const auto* sentences : {&report.findings, &report.comparison.cautions}) {
    for (const std::string& sentence : *sentences) out += printable(sentence) + "\n";
  }
  return out;
}

}  // namespace facet
