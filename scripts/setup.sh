#!/usr/bin/env bash
# Provides whatever the build lacks: with apt where this user may run it, and otherwise under .deps.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/environment.sh

tests=false clang=false mpi=false cuda=false use_apt=true
for flag in "$@"; do
  case "$flag" in
    --tests) tests=true mpi=true ;;
    --clang) clang=true ;;
    --mpi) mpi=true ;;
    --cuda) cuda=true ;;
    --no-root) use_apt=false ;;
    *) echo "usage: scripts/setup.sh [--tests] [--clang] [--mpi] [--cuda] [--no-root]" >&2 && exit 2 ;;
  esac
done
if [[ -n "${FACET_NO_ROOT:-}" ]]; then use_apt=false; fi

has() { command -v "$1" >/dev/null; }
# Whether the first version number that the command prints is at least $1.
at_least() { printf '%s\n' "$1" "$("${@:2}" 2>/dev/null | grep -oE '[0-9]+(\.[0-9]+)*' | sed -n 1p)" | sort -CV; }

apt_packages() {
  echo ca-certificates cmake g++ make ninja-build pkg-config python3-doc python3-venv openmpi-bin
  echo libcli11-dev libdnnl-dev libfmt-dev libhwy-dev libsentencepiece-dev libsimdjson-dev libspdlog-dev
  echo libbz2-dev liblzma-dev libpcre2-dev libutf8proc-dev
  echo liblbfgs-dev libxxhash-dev libzstd-dev nlohmann-json3-dev zlib1g-dev
  if $clang; then echo clang libclang-rt-dev libomp-dev; fi
  if $tests; then echo catch2 ccache dpkg-dev file git mpich shellcheck; fi
  # Ubuntu has Chromium only as a snap. Without one, the report's browser tests say that they are skipped.
  if $tests && grep -qsx 'ID=debian' /etc/os-release; then echo chromium-headless-shell fonts-dejavu-core; fi
}

# sudo asks for a password only of an administrator at a terminal.
may_sudo() {
  has sudo && { sudo -n -l apt-get &>/dev/null || { [[ -t 0 && " $(id -Gn) " =~ \ (sudo|admin|wheel)\  ]] && sudo -v; }; }
}

install_with_apt() {
  local missing=() known=() as_root=() package
  for package in $(apt_packages); do
    [[ "$(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null)" == installed ]] || missing+=("$package")
  done
  if ((${#missing[@]} == 0)); then return; fi
  if ((EUID != 0)); then
    may_sudo || return 0
    as_root=(sudo)
  fi
  # One unreachable third-party source fails the update, though the packages we need may be there.
  "${as_root[@]}" apt-get update -qq || true
  mapfile -t known < <(LC_ALL=C apt-cache policy "${missing[@]}" |
    awk '/^[^ ]/ { name = $1; sub(/:$/, "", name) } /Candidate: [^(]/ { print name }' |
    grep -Fxf <(printf '%s\n' "${missing[@]}"))
  if ((${#known[@]} == 0)); then return; fi
  echo "Installing ${known[*]}" >&2
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${known[@]}" \
    >/dev/null || echo "apt failed, so what is missing goes under .deps." >&2
}

# Installs a package from PyPI, and puts the named programs of it, and no others, on the PATH.
provide_from_pypi() {
  echo "Installing $1 from PyPI in .deps/tools" >&2
  scripts/setup-venv.sh .deps/tools --only-binary :all: "$1" || return
  mkdir -p .deps/bin
  for program in "${@:2}"; do ln -sf "../tools/bin/$program" .deps/bin; done
}

provide_programs() {
  local needs=()
  at_least 3.24 cmake --version || provide_from_pypi 'cmake==3.31.*' cmake cpack ctest
  has ninja || provide_from_pypi 'ninja==1.13.*' ninja || has make
  if [[ -z "${CXX:-}" ]] && ! at_least 11 c++ -dumpversion; then needs+=(compiler); fi
  if $mpi && ! has mpirun; then needs+=(mpi); fi
  if $tests && ! has shellcheck; then needs+=(shellcheck); fi
  if $tests && ! at_least 3.11 python3 --version; then needs+=(python); fi
  if ((${#needs[@]} > 0)); then scripts/setup-conda.sh .deps/programs "${needs[@]}"; fi
  if $cuda; then
    scripts/setup-conda.sh .deps/cuda compiler cuda
    source scripts/environment.sh
  fi
  if $clang && ! has clang++; then echo "error: no clang++; install Clang and its OpenMP, or load its module" >&2 && exit 1; fi
  hash -r
}

# Succeeds if the libraries that the build would find work together. Leaves lists of their names in $probe.
probe_libraries() {
  local generator=()
  if has ninja; then generator=(-G Ninja); fi
  rm -rf "${probe:?}"/*
  cmake -S cmake/probe -B "$probe" "${generator[@]}" -DFACET_TESTS="$tests" &>"$probe/log" && [[ ! -s "$probe/missing" ]] &&
    cmake --build "$probe" &>>"$probe/log" && "$probe/probe" &>>"$probe/log"
}

provide_libraries() {
  local list names
  for list in missing all; do
    if probe_libraries; then return; fi
    if [[ ! -s "$probe/$list" ]]; then continue; fi
    if [[ $list == all ]]; then echo "The libraries here do not work together, so Facet gets its own." >&2; fi
    mapfile -t names <"$probe/$list"
    scripts/setup-conda.sh .deps/libraries "${names[@]}"
  done
  if probe_libraries; then return; fi
  tail -n 30 "$probe/log" >&2
  echo "error: ${CXX:-c++} cannot build a program with Facet's libraries. Facet needs g++ 11 or later; name one in CXX." >&2
  exit 1
}

install_test_tools() {
  local stamp=.deps/venv/facet-requirements.txt
  if cmp -s tests/requirements.txt "$stamp"; then return; fi
  echo "Installing the test tools in .deps/venv (PyTorch is a download of a few GB)" >&2
  scripts/setup-venv.sh .deps/venv --no-compile -r tests/requirements.txt
  # Only its C++ headers are used, to test the GPU simulator.
  scripts/setup-venv.sh .deps/venv --no-compile --no-deps nvidia-cutlass==4.2.0.0
  cp tests/requirements.txt "$stamp"
}

# Tests put this folder on the PYTHONPATH, before the packages of .deps/venv.
install_transformers4() {
  local folder=.deps/transformers4 list=tests/requirements-transformers4.txt
  if cmp -s "$list" "$folder/facet-requirements.txt"; then return; fi
  rm -rf "$folder"
  scripts/setup-venv.sh .deps/venv --no-compile --no-deps --target "$folder" -r "$list"
  cp "$list" "$folder/facet-requirements.txt"
}

mkdir -p .deps
probe="$(mktemp -d "$PWD/.deps/probe.XXXXXX")" # /tmp may forbid programs.
trap 'rm -rf "$probe"' EXIT

if $use_apt && has apt-get; then install_with_apt; fi
provide_programs
provide_libraries
# Without Arrow only Parquet is lost, as the script says, but the tests need it.
if [[ ! -e "$probe/has-arrow" ]]; then scripts/setup-arrow.sh || ! $tests; fi
if $tests; then
  install_test_tools
  install_transformers4
fi
