#pragma once

#include "study/report/svg.h"
#include "study/report/tables.h"

namespace facet {

using Curve = std::vector<LossPoint> RunRecord::*;

// One loss against tokens, FLOPs and time: each layout's mean over seeds, within the band of its runs.
// Empty if no run has that loss.
std::vector<LineChart> loss_charts(const Comparison& comparison, Curve curve, const std::string& label);

// Without series if no run has a synthetic task's scores.
LineChart distance_chart(const Comparison& comparison);

// The first column of a table of differences.
std::vector<IntervalRow> interval_rows(const Comparison& comparison, const Table& table);

}  // namespace facet
