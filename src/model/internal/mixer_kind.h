#pragma once

#include "facet/model/mixer.h"

namespace facet {

// All that the rest of Facet knows of a built-in kind of mixer. Its own file defines it.
struct MixerKind {
  MixerFactory (*read)(Section&);  // Its options. The layers that it builds hold its FLOPs and its kernels' checks.
  const char* pytorch;             // Its module under tools/hf, for export.

  MixerFactory operator()(Section& section) const { return read(section); }
};

// Null for a mixer that a program registered as a bare function.
const MixerKind* descriptor_of(const std::string& kind);

// all_op_cases(), then the checks of each registered kind at its default options that those leave out.
std::vector<OpCase> all_op_and_mixer_cases();

}  // namespace facet
