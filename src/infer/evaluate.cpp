#include "facet/infer/evaluate.h"

#include <fmt/ranges.h>

#include <algorithm>
#include <cmath>
#include <exception>

#include "facet/core/error.h"
#include "facet/core/format.h"
#include "facet/core/log.h"

namespace facet {
namespace {

struct LongestAnswer {
  int64_t tokens = 0;
  std::string place;
};

void tokenize_task(PreparedTask& task, const SpanMaker& maker, LongestAnswer& longest) {
  std::vector<std::pair<const Question*, const TextRequest*>> requests;
  for (const Question& question : task.questions) {
    for (const TextRequest& request : question.requests) requests.emplace_back(&question, &request);
  }
  std::vector<std::vector<ScoredSpan>> spans(requests.size());
  std::vector<std::exception_ptr> errors(requests.size());
#pragma omp parallel for schedule(dynamic)
  for (size_t i = 0; i < requests.size(); ++i) {
    try {
      spans[i] = task.info.kind == TaskKind::kPages
                     ? maker.of_page(requests[i].second->continuation)
                     : std::vector{maker.of_request(*requests[i].second, requests[i].first->place)};
    } catch (...) {
      errors[i] = std::current_exception();
    }
  }
  for (size_t i = 0; i < requests.size(); ++i) {
    if (errors[i]) std::rethrow_exception(errors[i]);
    if (!spans[i].empty() && spans[i][0].scored > longest.tokens)
      longest = {spans[i][0].scored, requests[i].first->place};
    task.span_counts.push_back(spans[i].size());
    std::ranges::move(spans[i], std::back_inserter(task.spans));
  }
}

TaskResult evaluate_task(Runner& runner, Ranks& ranks, const PreparedTask& task) {
  const std::vector<Likelihood> scores = score_spans(runner, ranks, task.spans, task.info.name);
  auto score = scores.begin();
  auto count = task.span_counts.begin();
  TaskResult result{task.info};
  for (const Question& question : task.questions) {
    for (Likelihood& answer : result.answers.emplace_back(question.requests.size())) {
      for (size_t left = *count++; left > 0; --left) answer += *score++;
      if (!std::isfinite(answer.log_probability)) {
        throw Error("{}: the model's score is not finite; its weights have diverged, so use an earlier checkpoint",
                    question.place);
      }
    }
  }
  result.metrics = compute_metrics(task.info.kind, task.questions, result.answers);
  return result;
}

}  // namespace

std::vector<PreparedTask> prepare_tasks(const TaskSelection& selection, const SpanMaker& maker) {
  std::vector<std::string> known;
  for (const TaskInfo& task : all_tasks()) known.push_back(task.name);
  for (const std::string& name : selection.names) {
    if (std::ranges::count(known, name) == 0) {
      throw InputError("there is no task \"{}\"; the nearest is {}, of {}", name, nearest_word(name, known),
                       fmt::join(known, ", "));
    }
  }
  if (std::error_code ignored; is_regular_file(selection.folder, ignored)) {
    throw InputError("{} is a file; --data takes the folder that holds the tasks' files", selection.folder.string());
  }
  std::vector<PreparedTask> tasks;
  std::vector<std::string> missing;
  for (const TaskInfo& info : all_tasks()) {
    if (!selection.names.empty() && std::ranges::count(selection.names, info.name) == 0) continue;
    if (const auto file = find_task_file(selection.folder, info.name)) {
      tasks.push_back({info, read_questions(info.name, *file, selection.limit)});
    } else {
      missing.push_back(info.name);
    }
  }
  if (!missing.empty()) {
    const std::string message = fmt::format(
        "{} has no TASK.jsonl or TASK.parquet for {}; get them with: {} eval --out {}", selection.folder.string(),
        fmt::join(missing, ", "), download_script(), shell_quote(selection.folder.string()));
    if (tasks.empty() || !selection.names.empty()) throw InputError("{}", message);
    log_warning("{}", message);
  }
  LongestAnswer longest;
  for (PreparedTask& task : tasks) tokenize_task(task, maker, longest);
  if (longest.tokens > maker.context) {
    throw InputError(
        "{}: the longest answer has {} tokens, over the context of {}; add --context {}, or choose other --tasks",
        longest.place, longest.tokens, maker.context, longest.tokens);
  }
  return tasks;
}

std::vector<TaskResult> evaluate_tasks(Runner& runner, Ranks& ranks, const std::vector<PreparedTask>& tasks) {
  std::vector<TaskResult> results;
  results.reserve(tasks.size());
  for (const PreparedTask& task : tasks) results.push_back(evaluate_task(runner, ranks, task));
  return results;
}

}  // namespace facet
