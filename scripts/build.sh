#!/usr/bin/env bash
# Configures with the given CMake options and builds into build/, or into $FACET_BUILD_DIR.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/environment.sh
build="${FACET_BUILD_DIR:-build}"

# A folder that is already configured keeps its generator.
generator=()
if [[ ! -f "$build/CMakeCache.txt" ]] && command -v ninja >/dev/null; then generator=(-G Ninja); fi
cmake -S . -B "$build" "${generator[@]}" --log-level=NOTICE "$@"
cmake --build "$build" --parallel "$(nproc)"
