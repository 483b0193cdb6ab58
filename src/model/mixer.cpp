#include "facet/model/mixer.h"

#include "facet/core/error.h"

namespace facet {

const Parameter& MixerSetup::small(const std::string& name, Shape shape, Initializer init, double lr_multiplier) const {
  return parameters.add({prefix + name, std::move(shape), Role::kSmall, std::move(init), lr_multiplier});
}

void Mixer::start_decoding(const Pass& /*pass*/, int64_t /*limit*/) {
  throw InputError("this layout has a mixer that cannot decode; give its class a start_decoding()");
}

Heads Heads::read(Section& section, int64_t default_dim) {
  return {section.count("heads", 6, 1, 1 << 10), section.count("head_dim", default_dim, 1, 1 << 12)};
}

}  // namespace facet
