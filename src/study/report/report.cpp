#include "facet/study/report.h"

#include "facet/core/error.h"
#include "facet/core/files.h"
#include "facet/core/log.h"
#include "study/report/formats.h"

namespace facet {
namespace {

std::filesystem::path beside(std::filesystem::path page, const char* extension) {
  return page.replace_extension(extension);
}

}  // namespace

void check_report_files(const std::filesystem::path& out) {
  if (out.extension() != ".html" && out.extension() != ".htm") {
    throw InputError("--out is {}; name a file that ends in .html, and the .csv and .md go beside it", out.string());
  }
  for (const auto& [path, signature] : {std::pair{out, kPageSignature},
                                        {beside(out, ".csv"), kCsvSignature},
                                        {beside(out, ".md"), kMarkdownSignature}}) {
    if (std::error_code ignored; exists(path, ignored)) check_output_file(path, signature);
  }
}

std::string write_report(const ReportOptions& options) {
  check_report_files(options.out);
  Report report{gather_runs(options)};
  report.findings = make_findings(report.comparison);
  report.tables = make_tables(report.comparison);
  if (options.out.has_parent_path()) create_folder(options.out.parent_path());
  write_file_atomically(options.out, as_page(report));
  write_file_atomically(beside(options.out, ".csv"), as_csv(report));
  write_file_atomically(beside(options.out, ".md"), as_markdown(report));
  log_info("wrote {}, with its tables in {} and {}", options.out.string(),
           beside(options.out.filename(), ".csv").string(), beside(options.out.filename(), ".md").string());
  return as_summary(report);
}

}  // namespace facet
