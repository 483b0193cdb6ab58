#pragma once

// What a report says, apart from any file format. All text here is plain, and each format escapes it.

#include <string>
#include <vector>

#include "study/report/runs.h"

namespace facet {

enum class Verdict { kNone, kBetter, kWorse, kNoise, kOneSeed };
const char* name_of(Verdict verdict);

struct Cell {
  Estimate value;      // Its count is 0 for a number that no seed affects.
  std::string text;    // Empty for no number.
  std::string margin;  // As text, or empty.
  Verdict verdict = Verdict::kNone;
  bool best = false;

  // Everything on one line.
  std::string plain() const;
};

struct TableRow {
  size_t layout = 0;
  std::vector<Cell> cells;
};

struct Table {
  std::string id;
  std::string title;
  std::string note;
  std::vector<std::string> columns;  // After the one of layouts.
  std::vector<std::string> hints;    // For each of those, an arrow towards the better, or nothing.
  std::vector<TableRow> rows;
  std::optional<size_t> against;  // In a table of differences, the layout that is subtracted.
};

// The tables that the runs have numbers for.
std::vector<Table> make_tables(const Comparison& comparison);

// The answer, in a few sentences.
std::vector<std::string> make_findings(const Comparison& comparison);

}  // namespace facet
