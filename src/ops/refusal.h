#pragma once

#include "facet/core/error.h"

namespace facet {

// A device's kernel does not honour all the ops::Needs of a call.
class Refusal : public InputError {
 public:
  using InputError::InputError;
};

}  // namespace facet
