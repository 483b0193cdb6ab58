#include "infer/internal/import.h"

#include "commands.h"
#include "facet/core/log.h"

namespace facet::cli {

void add_import_command(Command trainer) {
  struct Arguments {
    std::string folder;
    std::string out;
    bool overwrite = false;
  };
  const auto a = std::make_shared<Arguments>();
  const Command command = trainer.subcommand("import", "Make a checkpoint of a Hugging Face model folder");
  command.option("DIR", a->folder, "A folder with config.json and safetensors").required();
  command.option("--out", a->out, "The checkpoint to write").required().placeholder("CHECKPOINT");
  command.flag("--overwrite", a->overwrite, "Replace an earlier import");
  command.action([a] {
    import_from_hugging_face(a->folder, a->out, a->overwrite);
    log_info("Imported {} to {}.", a->folder, a->out);
  });
}

}  // namespace facet::cli
