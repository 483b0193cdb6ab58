#!/usr/bin/env bash
# Sets up, builds, and trains a tiny KDA + LinSimp model on the Python manual.
set -euo pipefail
if [[ -n "${FACET_TEXT:-}" ]]; then FACET_TEXT="$(realpath -- "$FACET_TEXT")"; fi
cd "$(dirname "$0")/.."
trainer="${FACET_BUILD_DIR:-build}/bin/trainer"

scripts/setup.sh

# The compute capabilities of the cards that Facet supports, as in "80;90".
cards="$({ nvidia-smi --query-gpu=compute_cap --format=csv,noheader 2>/dev/null || true; } |
  awk '/^[0-9]+\.[0-9]$/ && $1 >= 8 { sub(/\./, ""); print }' | sort -u | paste -sd ';')"
if [[ -n "$cards" ]]; then
  cuda=(-DFACET_CUDA=AUTO "-DCMAKE_CUDA_ARCHITECTURES=$cards")
else
  echo "No NVIDIA GPU of compute capability 8.0 or later here: building for the CPU only." >&2
  cuda=(-DFACET_CUDA=OFF)
fi
scripts/build.sh -DFACET_TESTS=OFF -DFACET_GPUSIM=OFF "${cuda[@]}"

scripts/facet-quickstart "$trainer"
