#include "study/report/tables.h"

#include <fmt/ranges.h>

#include <algorithm>
#include <map>
#include <set>

#include "facet/core/format.h"
#include "study/report/cautions.h"
#include "study/report/columns.h"

namespace facet {
namespace {

std::string show_number(double value, int digits, bool sign) {
  const bool huge = std::abs(value) >= 1e6;
  if (std::abs(value) >= 1e3) digits = huge ? 2 : 0;
  return fmt::format(fmt::runtime(fmt::format("{{:{}.{}{}}}", sign ? "+" : "", digits, huge ? 'e' : 'f')), value);
}

Verdict judge(const Estimate& difference, Better better) {
  if (!difference.has_interval()) return Verdict::kOneSeed;
  if (!difference.excludes_zero()) return Verdict::kNoise;
  return (difference.mean < 0) == (better == Better::kLower) ? Verdict::kBetter : Verdict::kWorse;
}

// The standard deviation of the difference of two errors, each from rounding a score to a whole answer.
double rounding_deviation(const Column& column, const Layout& layout) {
  const BySeed steps = column.step ? layout.collect(column.step) : BySeed();
  return steps.empty() ? 0 : estimate(steps).mean / std::sqrt(6);
}

Cell measured_cell(const Column& column, const Layout& layout, const Layout* against) {
  BySeed values = layout.collect(column.measure);
  if (against != nullptr) values = paired_differences(values, against->collect(column.measure));
  Cell cell{estimate(values, against == nullptr ? 0 : rounding_deviation(column, layout))};
  if (values.empty() || !std::isfinite(cell.value.mean)) return {};
  cell.text = show_number(cell.value.mean, column.digits, against != nullptr);
  if (cell.value.has_interval()) cell.margin = show_number(cell.value.margin, column.digits, false);
  if (against != nullptr) cell.verdict = judge(cell.value, column.better);
  return cell;
}

void mark_best(std::vector<Cell>& cells, Better better) {
  const double sign = better == Better::kLower ? 1 : -1;
  double best = INFINITY;
  for (const Cell& cell : cells) best = std::fmin(best, sign * cell.value.mean);
  for (Cell& cell : cells) cell.best = sign * cell.value.mean == best;
}

// Fills in the rows, and leaves out the columns that would be empty.
Table measured(Table table, const std::vector<Column>& columns, const Comparison& comparison) {
  for (size_t layout = 0; layout < comparison.layouts.size(); ++layout) {
    if (layout != table.against) table.rows.push_back({layout});
  }
  const Layout* against = table.against ? &comparison.layouts[*table.against] : nullptr;
  for (const Column& column : columns) {
    std::vector<Cell> cells;
    cells.reserve(table.rows.size());
    for (const TableRow& row : table.rows)
      cells.push_back(measured_cell(column, comparison.layouts[row.layout], against));
    const auto filled = std::ranges::count_if(cells, [](const Cell& cell) { return !cell.text.empty(); });
    if (filled == 0) continue;
    if (against == nullptr && column.better != Better::kNeither && filled > 1) mark_best(cells, column.better);
    const bool arrow = column.better != Better::kNeither;
    table.columns.push_back(column.name);
    table.hints.emplace_back(!arrow ? "" : column.better == Better::kLower ? " ↓" : " ↑");
    for (size_t i = 0; i < cells.size(); ++i) table.rows[i].cells.push_back(cells[i]);
  }
  return table;
}

Cell exact_cell(double value, std::string text) { return {{.mean = value}, std::move(text)}; }

Cell count_cell(int64_t value) { return exact_cell(static_cast<double>(value), with_commas(value)); }

Cell tokens_cell(const Layout& layout) {
  const auto tokens = static_cast<double>(layout.budget.tokens);
  return exact_cell(tokens, human_count(tokens));
}

std::string describe_scoring(const Comparison& comparison) {
  for (const Layout& layout : comparison.layouts) {
    for (const RunRecord& run : layout.runs) {
      if (!run.scores) continue;
      const std::optional<int64_t>& limit = run.scores->settings.limit;
      return fmt::format(" Tasks are scored at context {}{}.", run.scores->settings.context,
                         limit ? fmt::format(", on at most {} records each", with_commas(*limit)) : "");
    }
  }
  return "";
}

Table results_table(const Comparison& comparison) {
  Table table = measured({"results", "Results",
                          "Means over seeds, ± half a 95% Student interval. The best mean is bold, though it may "
                          "lead by less than the noise."},
                         headline_columns(), comparison);
  table.note += describe_scoring(comparison);
  table.columns.insert(table.columns.begin(), "Tokens");
  table.hints.insert(table.hints.begin(), "");
  for (TableRow& row : table.rows) row.cells.insert(row.cells.begin(), tokens_cell(comparison.layouts[row.layout]));
  return table;
}

Table budget_table(const Comparison& comparison) {
  std::set<std::string> notes;
  for (const Layout& layout : comparison.layouts) notes.insert(layout.budget.counted);
  std::string counted;
  for (const std::string& note : notes) counted += note.empty() ? "" : "; " + note;
  Table table{"budgets",
              "Models and budgets",
              fmt::format("Parameters exclude embeddings. FLOPs are {}{}. Time is a run's training steps, on whatever "
                          "machine ran them.",
                          comparison.convention == FlopConvention::kAppendix ? "counted as in the paper's appendix"
                                                                             : "those that Facet's kernels execute",
                          counted),
              {"Finished seeds", "Context", "SwiGLU width", "Parameters", "Tokens", "FLOPs", "Time"}};
  table.hints.resize(table.columns.size());
  for (const Layout& layout : comparison.layouts) {
    const Budget& budget = layout.budget;
    const double flops = budget.flops_per_token * static_cast<double>(budget.tokens);
    const Estimate seconds = estimate(layout.collect([](const RunRecord& run) { return run.seconds; }));
    table.rows.push_back(
        {table.rows.size(),
         {count_cell(seconds.count), count_cell(budget.context), count_cell(budget.ffn_width),
          count_cell(budget.parameters), tokens_cell(layout), exact_cell(flops, fmt::format("{:.3e}", flops)),
          seconds.count > 0 ? Cell{seconds, human_duration(seconds.mean)} : Cell{}}});
  }
  return table;
}

std::optional<size_t> lowest_loss(const Comparison& comparison) {
  std::optional<size_t> best;
  double lowest = INFINITY;
  for (size_t i = 0; i < comparison.layouts.size(); ++i) {
    if (const double loss = estimate(comparison.layouts[i].collect(final_loss)).mean; loss < lowest) {
      lowest = loss;
      best = i;
    }
  }
  return best;
}

}  // namespace

const char* name_of(Verdict verdict) {
  constexpr std::array kNames{"", "better", "worse", "within noise", "one seed"};
  return kNames[static_cast<size_t>(verdict)];
}

std::string Cell::plain() const {
  std::string line = margin.empty() ? text : fmt::format("{} ± {}", text, margin);
  if (verdict != Verdict::kNone) line += fmt::format(" ({})", name_of(verdict));
  return line;
}

std::vector<Table> make_tables(const Comparison& comparison) {
  const auto from = [&](size_t layout) { return "Differences from " + comparison.layouts[layout].name; };
  const size_t reference = comparison.reference;
  std::vector<Table> tables{
      results_table(comparison),
      measured({.id = "differences",
                .title = from(reference),
                .note = "Paired by seed. A difference is within the noise if its 95% interval includes zero. There is "
                        "no correction for the number of comparisons, so chance alone marks about one in twenty.",
                .against = reference},
               headline_columns(), comparison)};
  tables.push_back(measured({"distance", "Accuracy by distance", "In tokens, from a question back to what answers it."},
                            distance_columns(comparison), comparison));
  if (const auto best = lowest_loss(comparison); best && *best != reference && comparison.layouts.size() > 2) {
    tables.push_back(measured(
        {.id = "differences_from_best", .title = from(*best), .note = "It has the lowest mean loss.", .against = best},
        {loss_column()}, comparison));
  }
  tables.push_back(
      measured({"tasks", "Accuracy by task",
                "Raw accuracy. The intervals cover the seeds, and not the sampling of the tasks' records."},
               task_columns(), comparison));
  tables.push_back(measured({.id = "task_differences",
                             .title = from(reference) + ", by task",
                             .note = "Paired by seed.",
                             .against = reference},
                            task_columns(), comparison));
  tables.push_back(budget_table(comparison));
  tables.push_back(measured({"seeds", "Validation loss of each run"}, seed_columns(comparison), comparison));
  std::erase_if(tables, [](const Table& table) { return table.columns.empty(); });
  return tables;
}

std::vector<std::string> make_findings(const Comparison& comparison) {
  const auto best = lowest_loss(comparison);
  if (!best) return {"No finished run has a validation loss, so there is nothing to rank."};
  const Layout& leader = comparison.layouts[*best];
  const Cell loss = measured_cell(loss_column(), leader, nullptr);
  std::vector<std::string> findings{fmt::format("{} {} validation loss{} {}, over {} seed{}.", leader.name,
                                                comparison.layouts.size() > 1 ? "has the lowest" : "ends at a",
                                                comparison.layouts.size() > 1 ? ":" : " of", loss.plain(),
                                                loss.value.count, loss.value.count > 1 ? "s" : "")};
  std::map<Verdict, std::vector<std::string>> others;
  for (const Layout& layout : comparison.layouts) {
    if (&layout == &leader || layout.collect(final_loss).empty()) continue;
    const Verdict verdict = measured_cell(loss_column(), layout, &leader).verdict;
    others[verdict == Verdict::kNone ? Verdict::kOneSeed : verdict].push_back(layout.name);
  }
  for (const auto& [verdict, sentence] :
       {std::pair{Verdict::kWorse, "Paired by seed, it is ahead of {} by more than the noise."},
        {Verdict::kNoise, "Its lead over {} is within the noise."},
        {Verdict::kBetter, "On the seeds that they share, it is behind {}."},
        {Verdict::kOneSeed, "It shares fewer than two seeds with {}, so the noise there is unknown."}}) {
    if (others.contains(verdict))
      findings.push_back(fmt::format(fmt::runtime(sentence), fmt::join(others[verdict], ", ")));
  }
  if (comparison.layouts.size() > 1) findings.push_back(describe_budgets(comparison));
  return findings;
}

}  // namespace facet
