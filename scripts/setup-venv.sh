#!/usr/bin/env bash
# Makes sure that FOLDER is a Python environment with pip, and installs there what the other arguments tell pip to.
set -euo pipefail
if (($# == 0)); then echo "usage: scripts/setup-venv.sh FOLDER [PIP ARGUMENTS]" >&2 && exit 2; fi
venv="$(realpath -m -- "$1")"
shift
export PIP_DISABLE_PIP_VERSION_CHECK=1

# Debian and Ubuntu keep pip out of Python itself. Their package of it can be unpacked without root.
fetch_pip() {
  python3 -m pip download --quiet --no-deps pip 2>/dev/null && return
  command -v apt-get >/dev/null || return
  if ! apt-get download -qq python3-pip-whl 2>/dev/null; then
    local own_lists=(-qq -o "Dir::State::Lists=$PWD/lists" -o "Dir::Cache=$PWD/cache")
    mkdir -p lists/partial cache
    apt-get "${own_lists[@]}" update 2>/dev/null || true
    apt-get "${own_lists[@]}" download python3-pip-whl || return
  fi
  dpkg-deb --extract ./*.deb . && mv usr/share/python-wheels/pip-*.whl .
}

if ! command -v python3 >/dev/null; then
  echo "error: this needs Python 3.9 or later, as python3 on the PATH" >&2
  exit 1
fi
if ! "$venv/bin/python" -c 'import pip' 2>/dev/null && ! python3 -m venv "$venv" &>/dev/null; then
  work="$(mktemp -d)"
  trap 'rm -rf "$work"' EXIT
  if ! python3 -m venv --without-pip "$venv" || ! (cd "$work" && fetch_pip); then
    echo "error: cannot make $venv with pip in it; put a Python that has pip on the PATH (python3-venv, or conda's)" >&2
    exit 1
  fi
  wheel=("$work"/pip-*.whl)
  "$venv/bin/python" "${wheel[0]}/pip" install --quiet --no-index "${wheel[0]}"
fi
if (($# > 0)); then "$venv/bin/python" -m pip install --quiet "$@"; fi
