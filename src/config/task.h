#pragma once

#include "facet/config/config.h"
#include "facet/config/section.h"

namespace facet {

// The keys of data.task, and whether they suit the model and the context.
TaskConfig read_task(Section section);
void check_task(const Config& config, const Section& section);

}  // namespace facet
