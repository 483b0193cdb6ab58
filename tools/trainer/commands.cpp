#include "commands.h"

#include "facet/trainer.h"
#include "isoflop/budgets.h"

int facet::run_trainer(int argc, char** argv) {
  using namespace facet::cli;
  return run_program(argc, argv, "trainer", "Pretrain language models with Facet.", [](Command trainer) {
    add_prepare_command(trainer);
    add_inspect_command(trainer);
    add_train_command(trainer);
    add_study_command(trainer);
    add_report_command(trainer);
    add_bench_command(trainer);
    add_eval_command(trainer);
    add_generate_command(trainer);
    add_import_command(trainer);
    add_export_command(trainer);
    add_probe_command(trainer);
    add_gradcheck_command(trainer);
    add_selftest_command(trainer);
    define_isoflop(trainer.subcommand("isoflop", "Token budgets that give layouts equal training FLOPs"));
  });
}
