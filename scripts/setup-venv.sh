#!/usr/bin/env bash
# Makes sure that FOLDER is a Python environment with pip, and installs there what the other arguments tell pip to.
set -euo pipefail
if (($# == 0)); then echo "usage: scripts/setup-venv.sh FOLDER [PIP ARGUMENTS]" >&2 && exit 2; fi
venv="$(realpath -m -- "$1")"
shift
export PIP_DISABLE_PIP_VERSION_CHECK=1

# Debian and Ubuntu keep pip out of Python itself, and the distutils that an old pip imports. Their packages can be
# unpacked without root, into the current folder.
unpack_pip() {
  local apt=(apt-get -qq)
  command -v apt-get >/dev/null || return
  if ! "${apt[@]}" download python3-pip-whl 2>/dev/null; then
    apt+=(-o "Dir::State::Lists=$PWD/lists" -o "Dir::Cache=$PWD/cache")
    mkdir -p lists/partial cache
    "${apt[@]}" update 2>/dev/null || true
    "${apt[@]}" download python3-pip-whl || return
  fi
  "${apt[@]}" download python3-distutils 2>/dev/null || true
  for package in ./*.deb; do dpkg-deb --extract "$package" . || return; done
  mv usr/share/python-wheels/pip-*.whl .
  local library
  library="$(python3 -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')"
  if [[ -d ".$library/distutils" ]]; then cp -r "$library/distutils" ".$library/distutils" .; fi
}

# A current pip, installed by whichever one can be had.
install_pip() {
  python3 -m pip download --quiet --no-deps pip 2>/dev/null || unpack_pip || return
  local wheel=(pip-*.whl)
  PYTHONPATH="$PWD" "$venv/bin/python" "${wheel[0]}/pip" install --quiet --ignore-installed pip
}

if ! python3 -c 'import sys; sys.exit(sys.version_info < (3, 9))' 2>/dev/null; then
  echo "error: this needs Python 3.9 or later, as python3 on the PATH" >&2
  exit 1
fi
if ! "$venv/bin/python" -c 'import pip' 2>/dev/null && ! python3 -m venv "$venv" &>/dev/null; then
  work="$(mktemp -d)"
  trap 'rm -rf "$work"' EXIT
  if ! python3 -m venv --without-pip "$venv" || ! (cd "$work" && install_pip) ||
    ! "$venv/bin/python" -m pip --version >/dev/null; then
    rm -rf "$venv"/lib/python3*/site-packages/pip
    echo "error: cannot make $venv with pip in it; put a Python that has pip on the PATH (python3-venv, or conda's)" >&2
    exit 1
  fi
fi
if (($# > 0)); then "$venv/bin/python" -m pip install --quiet "$@"; fi
