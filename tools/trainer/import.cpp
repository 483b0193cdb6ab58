#include "infer/internal/import.h"

#include "commands.h"
#include "facet/core/format.h"
#include "facet/core/log.h"

namespace facet::cli {

void add_import_command(Command trainer) {
  const auto a = std::make_shared<ImportRequest>();
  const Command command = trainer.subcommand("import", "Make a checkpoint of a Hugging Face model folder");
  command.option("DIR", a->folder, "A folder with config.json and safetensors").required();
  command.option("--out", a->out, "The checkpoint to write").required().placeholder("CHECKPOINT");
  command.option("--tokenizer", a->tokenizer, "A tokenizer's file or folder, in place of the model's own")
      .placeholder("MODEL");
  command.flag("--overwrite", a->overwrite, "Replace an earlier import");
  command.action([a] {
    const Config config = import_from_hugging_face(*a).load_config();
    log_info("Imported {} to {}: {} parameters, with a context of {}.", a->folder, a->out,
             with_commas(Model(config.model).parameters().trained_count()), with_commas(config.train.context));
  });
}

}  // namespace facet::cli
