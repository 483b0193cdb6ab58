#!/usr/bin/env bash
# Runs the oracle tests once for each instruction set that this processor can be held to. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

# FACET_CPU_ISA chooses Highway's target and holds oneDNN to its match. The others are oneDNN's levels in between.
settings=(FACET_CPU_ISA=portable)
add_if() { if grep -qw "$1" /proc/cpuinfo; then settings+=("$2"); fi; }
add_if asimd FACET_CPU_ISA=neon
add_if avx ONEDNN_MAX_CPU_ISA=AVX
add_if avx2 FACET_CPU_ISA=avx2
add_if avx512vl FACET_CPU_ISA=avx512
add_if avx512_bf16 ONEDNN_MAX_CPU_ISA=AVX512_CORE
add_if amx_bf16 ONEDNN_MAX_CPU_ISA=AVX512_CORE_BF16

status=0
for setting in "${settings[@]}"; do
  echo "== $setting"
  env -u FACET_CPU_ISA -u ONEDNN_MAX_CPU_ISA "$setting" OMP_WAIT_POLICY=passive \
    .deps/venv/bin/python -m pytest tests/oracle --quiet --numprocesses auto --maxprocesses 8 --dist worksteal "$@" ||
    status=1
done
exit "$status"
