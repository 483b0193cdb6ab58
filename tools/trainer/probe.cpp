#include "facet/model/probe.h"

#include "commands.h"
#include "data/internal/document_token.h"

namespace facet::cli {

void add_probe_command(Command trainer) {
  struct Arguments {
    ConfigArguments config;
    std::string weights, tokens, out;
  };
  const auto a = std::make_shared<Arguments>();
  const Command command = trainer.subcommand("probe", "Write the loss, logits and gradients of one batch");
  a->config.add_to(command);
  command.option("--weights", a->weights, "Safetensors: the model's tensors").required().placeholder("FILE");
  command.option("--tokens", a->tokens, "Safetensors: int32 tokens [B, T + 1]").required().placeholder("FILE");
  command.option("--out", a->out, "Safetensors to write").required().placeholder("FILE");
  command.action([a] { run_probe(with_document_token(a->config.load()), {a->weights, a->tokens, a->out}); });
}

}  // namespace facet::cli
