#pragma once

#include <optional>
#include <string>
#include <vector>

#include "facet/infer/scoring.h"

namespace facet {

struct Metric {
  std::string name;  // As lm-evaluation-harness calls it.
  double value = 0;
  double standard_error = 0;  // NaN from a single record.
};

// A task's questions as spans, ready to score.
struct PreparedTask {
  TaskInfo info;
  std::vector<Question> questions;
  std::vector<ScoredSpan> spans;
  std::vector<size_t> span_counts;  // For each request of each question, in order.
};

struct TaskResult {
  TaskInfo info;
  std::vector<Metric> metrics;
  std::vector<std::vector<Likelihood>> answers;  // For each request of each question.
};

struct TaskSelection {
  std::filesystem::path folder;
  std::vector<std::string> names;  // Empty for every task whose file is there.
  std::optional<int64_t> limit;
};

// Reads and tokenises. Anything wrong with a file is an InputError here, before any scoring.
std::vector<PreparedTask> prepare_tasks(const TaskSelection& selection, const SpanMaker& maker);

// Every rank calls it.
std::vector<TaskResult> evaluate_tasks(Runner& runner, Ranks& ranks, const std::vector<PreparedTask>& tasks);

std::vector<Metric> compute_metrics(TaskKind kind, const std::vector<Question>& questions,
                                    const std::vector<std::vector<Likelihood>>& answers);

// The paper's mean accuracy: unweighted, over the seven multiple-choice tasks. Absent unless all of them ran.
std::optional<Metric> mean_accuracy(const std::vector<TaskResult>& results);

}  // namespace facet
