#pragma once

#include "facet/config/config.h"

namespace facet {

// Settles a data.document_token of "auto", if the config masks: it is the id that `prepare` put before each document of
// data.train or, where there are no shards, would put with data.tokenizer. Throws InputError if neither tells.
// The resolved config gets the id too, so that a run records it.
Config with_document_token(Config config);

}  // namespace facet
