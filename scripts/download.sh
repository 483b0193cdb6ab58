#!/usr/bin/env bash
# Downloads data from Hugging Face to where the shipped configs look, under the current folder.
#
#   scripts/download.sh finemath|fineweb_edu [--tokens 3.2B]
#   scripts/download.sh eval
#
# --help lists the options. FACET_PYTHON names a Python that already has huggingface_hub.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
client=huggingface_hub==2.8.0
python=${FACET_PYTHON:-}

if [[ -z $python ]]; then
  venv=${XDG_CACHE_HOME:-$HOME/.cache}/facet/download
  python=$venv/bin/python
  if ! "$python" -c 'import huggingface_hub' 2>/dev/null; then
    echo "Installing $client in $venv" >&2
    if ! python3 -m venv "$venv"; then
      echo "error: this needs Python's venv module; install the package python3-venv" >&2
      exit 1
    fi
    "$python" -m pip install --quiet --disable-pip-version-check "$client"
  fi
fi
exec "$python" "$root/scripts/download.py" "$@"
