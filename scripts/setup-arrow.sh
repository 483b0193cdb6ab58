#!/usr/bin/env bash
# Provides Apache Arrow's C++ library, which reads Parquet, on systems that have no package for it. The headers and
# the two libraries come from the pyarrow wheel and go to .deps/arrow, where CMake looks. They need no Python to run.
set -euo pipefail

version=26.0.1
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
target=$root/.deps/arrow

if [[ -f $target/VERSION && $(<"$target/VERSION") == "$version" ]]; then exit 0; fi

mkdir -p "$root/.deps"
work=$(mktemp -d "$root/.deps/arrow.XXXXXX")
trap 'rm -rf "$work"' EXIT

echo "Fetching Arrow $version from the pyarrow wheel" >&2
"$root/scripts/setup-venv.sh" "$root/.deps/tools"
python=$root/.deps/tools/bin/python
# The libraries are the same for every Python, and this one may be older than pyarrow supports.
if ! "$python" -m pip download --quiet --disable-pip-version-check --no-deps --only-binary :all: --dest "$work" \
  --python-version 3.12 "pyarrow==$version"; then
  echo "error: cannot fetch pyarrow $version. Facet builds without it, and then reads everything but Parquet." >&2
  exit 1
fi
"$python" -m zipfile --extract "$work"/pyarrow-*.whl "$work/wheel"

mkdir -p "$work/arrow/include" "$work/arrow/lib"
mv "$work"/wheel/pyarrow/include/{arrow,parquet} "$work/arrow/include"
for library in libarrow.so libparquet.so; do
  file=("$work/wheel/pyarrow/$library".*)
  mv "${file[0]}" "$work/arrow/lib"
  ln -s "$(basename "${file[0]}")" "$work/arrow/lib/$library"
done
find "$work"/wheel/pyarrow-*.dist-info \( -name 'LICENSE*' -o -name 'NOTICE*' \) -exec cp {} "$work/arrow" \;
echo "$version" >"$work/arrow/VERSION"
rm -rf "$target"
mv "$work/arrow" "$target"
