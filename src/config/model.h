#pragma once

#include "config/internal/document.h"

namespace facet {

ModelConfig read_model(Section::State& state, Section section, const MixerKinds& kinds);

// A run that does not use a program's own mixer must stay readable without that program.
void drop_unused_kinds(Section::State& state, const ModelConfig& model, const MixerKinds& kinds);

}  // namespace facet
