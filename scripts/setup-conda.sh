#!/usr/bin/env bash
# Installs into PREFIX, from conda-forge, the needs that scripts/conda-packages.txt names. What PREFIX has is kept.
# It uses the conda client on the PATH, which knows the site's mirror, or else conda's own library for Python.
set -euo pipefail
if (($# < 2)); then echo "usage: scripts/setup-conda.sh PREFIX NEED..." >&2 && exit 2; fi
scripts="$(cd "$(dirname "$0")" && pwd)"
prefix="$(realpath -m -- "$1")"
shift

record="$prefix/facet-needs.txt"
needs="$({ cat "$record" 2>/dev/null || true; } | cut -d ' ' -f 1 | sort -u - <(printf '%s\n' "$@"))"
wanted="$(for need in $needs; do
  grep "^$need " "$scripts/conda-packages.txt" || { echo "error: conda-packages.txt has no '$need'" >&2 && exit 2; }
done)"
if [[ -f "$record" && "$(<"$record")" == "$wanted" ]]; then exit 0; fi
mapfile -t packages < <(awk '{ for (i = 2; i <= NF; ++i) print $i }' <<<"$wanted" | sort -u)

install_packages() {
  local client verb=create tools="$scripts/../.deps/tools"
  if [[ -f "$prefix/conda-meta/history" ]]; then verb=install; fi
  for client in micromamba mamba conda; do
    if command -v "$client" >/dev/null; then
      "$client" "$verb" --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge "${packages[@]}" >&2
      return
    fi
  done
  "$scripts/setup-venv.sh" "$tools" --only-binary :all: py-rattler==0.25.0 &&
    "$tools/bin/python" "$scripts/setup_conda.py" "$prefix" "${packages[@]}"
}

echo "Installing $* from conda-forge in $prefix" >&2
if ! install_packages; then
  echo "error: cannot install ${packages[*]}" >&2
  echo "The same command resumes. Without conda-forge, provide these yourself: see docs/install.md." >&2
  exit 1
fi
echo "$wanted" >"$record"
