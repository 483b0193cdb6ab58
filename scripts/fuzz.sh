#!/usr/bin/env bash
# Fuzzes Facet's own parsers under AddressSanitizer and UndefinedBehaviorSanitizer, one after another.
#
#   scripts/fuzz.sh [SECONDS [shard|safetensors|config|import|documents|tokenizer|encode]...]
#
# Each runs for 600 seconds unless told otherwise; 0 only builds. A failing input is saved in build-fuzz/.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
build=$root/build-fuzz
seconds=${1:-600}
targets=("${@:2}")
((${#targets[@]})) || targets=(shard safetensors config import documents tokenizer encode)

if [[ ! $seconds =~ ^[0-9]+$ ]]; then
  echo "usage: scripts/fuzz.sh [SECONDS [shard|safetensors|config|import|documents|tokenizer|encode]...]" >&2
  exit 2
fi
if ! command -v "${CXX:=clang++}" >/dev/null; then
  echo "error: libFuzzer needs Clang; install the packages clang and libclang-rt-dev" >&2
  exit 2
fi

cmake -S "$root/tests/fuzz" -B "$build" -G Ninja -DCMAKE_CXX_COMPILER="$CXX" --log-level=WARNING
cmake --build "$build" --target "${targets[@]/#/fuzz_}"
python3 "$root/tests/fuzz/seeds.py" "$build/corpus"
((10#$seconds > 0)) || exit 0

for target in "${targets[@]}"; do
  log=$build/$target.log
  if ! "$build/fuzz_$target" "$build/corpus/$target" -max_total_time="$seconds" -timeout=25 \
    -artifact_prefix="$build/$target-" 2>"$log"; then
    tail -n 40 "$log" >&2
    exit 1
  fi
  echo "$target: $(tail -n 1 "$log")"
done
