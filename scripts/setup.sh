#!/usr/bin/env bash
# Installs whatever is missing. With --tests, also the test tools, in .deps/venv. With --clang, also Clang.
set -euo pipefail
cd "$(dirname "$0")/.."

tests=false
extra=()
case "${1:-}" in
  --tests) tests=true extra=(catch2 ccache dpkg-dev file git shellcheck) ;;
  --clang) extra=(clang libclang-rt-dev libomp-dev) ;;
  "") ;;
  *) echo "usage: scripts/setup.sh [--tests | --clang]" >&2 && exit 2 ;;
esac

packages=(
  ca-certificates cmake g++ make ninja-build pkg-config python3-doc python3-venv
  libcli11-dev libdnnl-dev libfmt-dev libhwy-dev libopenmpi-dev libprotozero-dev libsentencepiece-dev
  libsimdjson-dev libspdlog-dev libxxhash-dev libzstd-dev nlohmann-json3-dev openmpi-bin zlib1g-dev
)
packages+=("${extra[@]}")
# Ubuntu has Chromium only as a snap. Without one, the report's browser tests say that they are skipped.
if $tests && grep -qsx 'ID=debian' /etc/os-release; then packages+=(chromium-headless-shell fonts-dejavu-core); fi

is_installed() { [[ "$(dpkg-query -W -f='${db:Status-Status}' "$1" 2>/dev/null)" == installed ]]; }

install_packages() {
  if ! command -v apt-get >/dev/null; then
    echo "This system has no apt. If the build fails, install its counterparts of: ${packages[*]}" >&2
    return
  fi
  local missing=() as_root=() package
  for package in "${packages[@]}"; do
    is_installed "$package" || missing+=("$package")
  done
  if ((${#missing[@]} == 0)); then return; fi
  if ((EUID != 0)); then
    if ! command -v sudo >/dev/null; then
      echo "Ask an administrator to run: apt-get install ${missing[*]}" >&2
      exit 1
    fi
    as_root=(sudo)
  fi
  echo "Installing ${missing[*]}" >&2
  # One unreachable third-party source fails the update, though the packages we need may be there.
  "${as_root[@]}" apt-get update -qq || true
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null
}

install_test_tools() {
  local stamp=.deps/venv/facet-requirements.txt
  if cmp -s tests/requirements.txt "$stamp"; then return; fi
  echo "Installing the test tools in .deps/venv (PyTorch is a download of a few GB)" >&2
  [[ -x .deps/venv/bin/pip ]] || python3 -m venv .deps/venv
  .deps/venv/bin/pip install --quiet --no-compile -r tests/requirements.txt
  # Only its C++ headers are used, to test the GPU simulator.
  .deps/venv/bin/pip install --quiet --no-compile --no-deps nvidia-cutlass==4.2.0.0
  cp tests/requirements.txt "$stamp"
}

install_packages
if ! printf '%s\n' "cmake version 3.24" "$(cmake --version | sed -n 1p)" | sort -CV; then
  echo "Facet needs CMake 3.24 or later, as in Debian 12 and Ubuntu 24.04; install one and put it on the PATH." >&2
  exit 1
fi
if $tests; then
  scripts/setup-arrow.sh
  install_test_tools
else
  scripts/setup-arrow.sh || true # It says what is lost: only Parquet.
fi
