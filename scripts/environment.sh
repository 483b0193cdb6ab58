#!/usr/bin/env bash
# To be sourced. Puts first on the PATH the programs that scripts/setup.sh provided because the system lacked them.
facet_deps="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)/.deps"
export PATH="$facet_deps/bin:$facet_deps/programs/bin:$PATH"
if [[ -x "$facet_deps/cuda/bin/nvcc" ]]; then
  export CUDACXX="${CUDACXX:-$facet_deps/cuda/bin/nvcc}" NCCL_HOME="${NCCL_HOME:-$facet_deps/cuda}"
fi
unset facet_deps
