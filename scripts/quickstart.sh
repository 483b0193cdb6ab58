#!/usr/bin/env bash
# Sets up, builds, and trains a tiny KDA + LinSimp model on the Python manual.
set -euo pipefail
if [[ -n "${FACET_TEXT:-}" ]]; then FACET_TEXT="$(realpath -- "$FACET_TEXT")"; fi
cd "$(dirname "$0")/.."
trainer="${FACET_BUILD_DIR:-build}/bin/trainer"

scripts/setup.sh
source scripts/environment.sh

cuda="$(scripts/cuda-options.sh)"
mapfile -t options <<<"$cuda"
scripts/build.sh -DFACET_TESTS=OFF -DFACET_GPUSIM=OFF "${options[@]}"

scripts/facet-quickstart "$trainer"
