#pragma once

#include <set>

#include "study/report/runs.h"

namespace facet {

// The keys at which two runs differ, apart from the seed and the keys that only say how a run was executed.
std::set<std::string> substantial_differences(const RunRecord& a, const RunRecord& b);

// Adds a sentence for each way in which the comparison is unfair or incomplete.
void add_cautions(Comparison& comparison);

// How far the other layouts' budgets are from the reference's, in a sentence.
std::string describe_budgets(const Comparison& comparison);

}  // namespace facet
