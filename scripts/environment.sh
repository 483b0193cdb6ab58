#!/usr/bin/env bash
# To be sourced. Puts first on the PATH the programs that scripts/setup.sh provided because the system lacked them.
facet_deps="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)/.deps"
export PATH="$facet_deps/bin:$facet_deps/programs/bin:$PATH"

# The toolkit of `setup.sh --cuda` yields to one that the user names, and to a newer one on the PATH. It brings its own
# compiler, because CUDA 12 cannot compile with the headers of recent versions of glibc.
if [[ -x "$facet_deps/cuda/bin/nvcc" && -z "${CUDACXX:-}" ]] &&
  for facet_nvcc in nvcc "$facet_deps/cuda/bin/nvcc"; do
    "$facet_nvcc" --version 2>/dev/null | grep -o 'release [0-9.]*' || true
  done | sort -CV; then
  export CUDACXX="$facet_deps/cuda/bin/nvcc" CUDAHOSTCXX="$facet_deps/cuda/bin/g++"
  export CC="$facet_deps/cuda/bin/gcc" CXX="$CUDAHOSTCXX" NCCL_HOME="${NCCL_HOME:-$facet_deps/cuda}"
fi
unset facet_deps
