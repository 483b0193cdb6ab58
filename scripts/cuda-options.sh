#!/usr/bin/env bash
# Prints the CMake options that suit this machine's GPUs and its nvcc, one a line, and says what holds them back.
set -euo pipefail

remedy="Load a newer CUDA toolkit, or run scripts/setup.sh --cuda, which needs no root. Then remove ${FACET_BUILD_DIR:-build}/ and run this again."
cpu_only() {
  printf '%s\n' "$@" >&2
  echo -DFACET_CUDA=OFF
  exit 0
}

# The compute capabilities of the cards that Facet supports, such as 80 and 120.
cards="$({ nvidia-smi --query-gpu=compute_cap --format=csv,noheader 2>/dev/null || true; } |
  awk '/^[0-9]+\.[0-9]$/ && $1 >= 8 { sub(/\./, ""); print }' | sort -nu)"
if [[ -z "$cards" ]]; then
  notes=("No NVIDIA GPU of compute capability 8.0 or later here: building for the CPU only.")
  if command -v "${CUDACXX:-nvcc}" >/dev/null || command -v sbatch >/dev/null; then
    notes+=("For the GPUs of other nodes, run scripts/build.sh -DFACET_CUDA=ON afterwards. It needs nvcc 12 or later:"
      "load a CUDA module, or take scripts/setup.sh's with --cuda and remove ${FACET_BUILD_DIR:-build}/.")
  fi
  cpu_only "${notes[@]}"
fi

# In the order of cuda/toolkit.cmake.
nvcc="$(PATH="${CUDA_HOME:+$CUDA_HOME/bin:}${CUDA_PATH:+$CUDA_PATH/bin:}$PATH:/usr/local/cuda/bin" command -v "${CUDACXX:-nvcc}")" ||
  cpu_only "There is a GPU but no nvcc: building for the CPU only." "$remedy"
release="$("$nvcc" --version | sed -n 's/.*release \([0-9.]*\),.*/\1/p')"
((${release%.*} >= 12)) || cpu_only "$nvcc is CUDA $release, and Facet needs 12.0 or later: building for the CPU only." "$remedy"

known="$("$nvcc" --list-gpu-code | sed -n 's/^sm_\([0-9]*\)$/\1/p' | sort -n)"
architectures="$(for card in $cards; do
  nearest="$(awk -v card="$card" '$1 <= card { nearest = $1 } END { print nearest }' <<<"$known")"
  if ((nearest == card)); then echo "$card" && continue; fi
  echo "$nvcc is CUDA $release, which is too old for this sm_$card card. The driver will translate code for" \
    "sm_$nearest at the first run, and this toolkit's cuBLAS may be slow on the card or refuse it." >&2
  echo "$remedy" >&2
  echo "$nearest-virtual"
done | sort -Vu | paste -sd ';')"
printf '%s\n' -DFACET_CUDA=AUTO "-DCMAKE_CUDA_ARCHITECTURES=$architectures"
