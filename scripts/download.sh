#!/usr/bin/env bash
# Downloads data from Hugging Face to where the shipped configs look, under the current folder.
#
#   scripts/download.sh finemath|fineweb_edu [--tokens 3.2B]
#   scripts/download.sh eval
#
# --help lists the options. FACET_PYTHON names a Python that already has huggingface_hub.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
python=${FACET_PYTHON:-}

if [[ -z $python ]]; then
  venv=${XDG_CACHE_HOME:-$HOME/.cache}/facet/download
  python=$venv/bin/python
  if ! "$python" -c 'import huggingface_hub' 2>/dev/null; then
    echo "Installing Hugging Face's client in $venv" >&2
    "$root/scripts/setup-venv.sh" "$venv" \
      'huggingface_hub==2.8.0; python_version >= "3.10"' 'huggingface_hub==1.8.0; python_version < "3.10"' >/dev/null
  fi
fi
exec "$python" "$root/scripts/download.py" "$@"
