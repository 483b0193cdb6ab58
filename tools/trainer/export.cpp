#include "infer/internal/export.h"

#include "commands.h"
#include "facet/core/log.h"
#include "model_arguments.h"

namespace facet::cli {

void add_export_command(Command trainer) {
  struct Arguments {
    ModelSource source;
    std::string out;
    ExportOptions options;
  };
  const auto a = std::make_shared<Arguments>();
  const Command command = trainer.subcommand("export", "Write a Hugging Face model folder");
  add_model_options(command, a->source);
  command.option("--out", a->out, "The folder to write").required().placeholder("DIR");
  command.flag("--native", a->options.native, "Write one of transformers' own architectures, with no Python file");
  command.flag("--split-special-tokens", a->options.split_special_tokens,
               "Have the tokenizer keep text that spells a special token as text, as training and eval do");
  command.flag("--overwrite", a->options.overwrite, "Replace an earlier export");
  command.action([a] {
    const ModelToExport model = open_model_to_export(a->source);
    const bool native = a->options.native;
    const std::string model_class = export_model(model, a->out, a->options);
    if (!model.tokenizer) log_warning("the checkpoint has no tokenizer, so nor has the export; --tokenizer adds one");
    if (native && model.config.model.mask_documents) {
      log_warning("{} does not start again at each document, as train.mask_documents did; give it one at a time",
                  model_class);
    }
    log_info("Exported {} to {}{}.", model.directory.string(), a->out,
             native ? " as " + model_class : ". Load it with trust_remote_code=True");
  });
}

}  // namespace facet::cli
