#include "facet/ops/selftest.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "commands.h"
#include "facet/core/error.h"
#include "facet/core/log.h"
#include "facet/model/runtime.h"
#include "model/internal/mixer_kind.h"

namespace facet::cli {
namespace {

struct SelftestArguments {
  std::string device = "auto";
  std::vector<std::string> only;
  bool large_offsets = false;
  bool json = false;
};

void run_selftest(const SelftestArguments& arguments) {
  std::vector<OpCase> cases = arguments.large_offsets ? large_offset_op_cases() : all_op_and_mixer_cases();
  std::erase_if(cases, [&](const OpCase& c) {
    const auto in_name = [&](const std::string& text) { return c.name.find(text) != std::string::npos; };
    return !arguments.only.empty() && std::ranges::none_of(arguments.only, in_name);
  });
  if (cases.empty()) throw InputError("no case's name contains the text after --only; try an op such as kda/bf16");

  const auto device = open_device({arguments.device});
  log_info("Checking {} cases on {}", cases.size(), device->info().name);
  nlohmann::ordered_json report{{"device", device->info().name}};
  int64_t failed = 0;
  int64_t skipped = 0;
  for (const OpCase& op_case : cases) {
    const OpResult result = check_op_case(op_case, *device);
    failed += result.passed() ? 0 : 1;
    skipped += result.refused ? 1 : 0;
    report["cases"].push_back({{"name", result.name},
                               {"passed", result.passed() && !result.refused},
                               {"output", result.worst_output},
                               {"error", result.error},
                               {"tolerance", result.tolerance},
                               {"refused", result.refused}});
    if (arguments.json) continue;
    if (result.refused) {
      fmt::print("skip {:<66} the device does not take this option\n", result.name);
      continue;
    }
    fmt::print("{:<5}{:<66} {:.1e} of {:.0e} in {}\n", result.passed() ? "ok" : "FAIL", result.name, result.error,
               result.tolerance, result.worst_output);
    std::fflush(stdout);
  }
  report["passed"] = failed == 0;
  fmt::print("{}\n", arguments.json ? report.dump(2)
                                    : fmt::format("{} passed, {} failed{}", std::ssize(cases) - failed - skipped,
                                                  failed, skipped > 0 ? fmt::format(", {} skipped", skipped) : ""));
  if (failed > 0)
    throw Error("{} disagrees with the reference in {} of {} cases", device->info().name, failed, cases.size());
}

}  // namespace

void add_selftest_command(Command trainer) {
  const auto a = std::make_shared<SelftestArguments>();
  const Command command = trainer.subcommand("selftest", "Check every op of a device against the plain reference");
  command.option("--device", a->device, "The device to check").one_of({"auto", "cpu", "cuda"});
  command.option("--only", a->only, "Only the cases whose name contains this; may be repeated");
  command.flag("--large-offsets", a->large_offsets, "Check offsets past 2^31 instead, which reserves 9 GiB");
  command.flag("--json", a->json, "Print JSON");
  command.action([a] { run_selftest(*a); });
}

}  // namespace facet::cli
