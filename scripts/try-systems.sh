#!/usr/bin/env bash
# Tries this checkout as a new user would, in fresh Debian chroots. It needs root and debootstrap, 30 GB and an hour.
#
#   scripts/try-systems.sh FOLDER [SYSTEM...]          each system named, or all of them
#   scripts/try-systems.sh FOLDER --make SYSTEM        only make its chroot anew
#   scripts/try-systems.sh FOLDER --try SYSTEM         only run its commands, in the chroot as it is
#   scripts/try-systems.sh FOLDER --in SYSTEM COMMAND  run a shell command there, on this checkout's current files
#
# The last two systems take the wheel in dist/, which is built if there is none. A CCACHE_DIR is shared with root's builds.
set -euo pipefail
checkout="$(cd "$(dirname "$0")/.." && pwd)"
all=(debian12 debian13 no-apt wheel python39)

# shellcheck disable=SC2016 # The chroot's shell expands these.
describe() {
  user=user
  case "$1" in
    debian12) suite=bookworm user=root packages="" commands='scripts/quickstart.sh && scripts/test.sh' ;;
    debian13) suite=trixie packages="g++ make git python3" commands='scripts/quickstart.sh && scripts/test.sh' ;;
    no-apt) suite=bookworm packages="g++-11 make git python3-venv" commands='c++ -dumpversion && scripts/quickstart.sh' ;;
    wheel) suite=bullseye packages=python3-venv commands='
      python3 -m venv env && . env/bin/activate && pip install --quiet "$(echo *.whl)[mpi]"
      facet-quickstart
      isoflop kda_linsimp.json --reference attention.json --tokens 350M
      mpirun -n 2 --oversubscribe trainer --config tiny.json --set train.steps=20 --out runs/two 2>&1 | tee two.log
      grep -q "2 ranks" two.log && test -d runs/two/checkpoints/step_00000020' ;;
    python39) suite=bullseye packages=python3-venv commands='
      scripts/setup-arrow.sh && test -e .deps/arrow/lib/libparquet.so
      scripts/download.sh --help
      scripts/setup-venv.sh env ./*.whl pytest numpy pyarrow safetensors sentencepiece
      FACET_BUILD_DIR=env FACET_PYTHON=~/.cache/facet/download/bin/python env/bin/pytest tests/cli/test_download.py' ;;
    *) echo "error: the systems are ${all[*]}" >&2 && exit 2 ;;
  esac
  root="$folder/$1"
}

# Runs a shell command as the given user. Its mounts and processes end with it.
inside() {
  local settings=(PATH=/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin LANG=C.UTF-8 HOME=/home/user "USER=$1") name cache=""
  for name in {http,https,no}_proxy PIP_CERT PIP_INDEX_URL PIP_DEFAULT_TIMEOUT SSL_CERT_FILE; do
    if [[ -n "${!name:-}" ]]; then settings+=("$name=${!name}"); fi
  done
  if [[ $1 == root && -d "${CCACHE_DIR:-}" ]]; then
    cache="$CCACHE_DIR" && mkdir -p "$root/ccache"
    settings+=(CCACHE_DIR=/ccache CCACHE_BASEDIR=/home/user/work CCACHE_NOHASHDIR=1 CCACHE_MAXSIZE=0)
  fi
  # shellcheck disable=SC2016
  unshare --mount --pid --fork --kill-child bash -ec '
    mount --bind "$1" "$1" && mount --rbind /dev "$1/dev" && mount --rbind /sys "$1/sys" && mount -t proc proc "$1/proc"
    if [[ -n "$2" ]]; then mount --bind "$2" "$1/ccache"; fi
    "${@:3}" & wait $!' bash "$root" "$cache" \
    chroot --userspec="$1:$1" "$root" env -i -C /home/user/work "${settings[@]}" bash -eo pipefail -c "$2"
}

make_chroot() {
  local base="$folder/base-$suite"
  if [[ ! -d "$base" ]]; then
    rm -rf --one-file-system "$base.partial"
    debootstrap --variant=minbase --include=ca-certificates "$suite" "$base.partial" >/dev/null
    mv "$base.partial" "$base"
  fi
  rm -rf --one-file-system "$root"
  cp -a "$base" "$root"
  mkdir -p "$root/home/user/work"
  # The chroot reaches packages as this machine does.
  cp /etc/hosts /etc/resolv.conf "$root/etc"
  cp -rT /usr/local/share/ca-certificates "$root/usr/local/share/ca-certificates"
  inside root 'update-ca-certificates && useradd --user-group user' >/dev/null
  if [[ -n "$packages" ]]; then
    inside root "apt-get update && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends $packages" >/dev/null
  fi
  inside root 'rm -rf /var/lib/apt/lists/*'
  if [[ $1 == no-apt ]]; then
    inside root 'rm /usr/bin/apt* /usr/bin/dpkg*; cd /usr/bin; ln -s gcc-11 cc; ln -s g++-11 c++; ln -s g++-11 g++'
  fi
}

copy_in() {
  local work="$root/home/user/work"
  if [[ $1 != wheel ]]; then git -C "$checkout" ls-files -z | tar -C "$checkout" --null -T - -c | tar -C "$work" -x; fi
  if [[ $suite == bullseye ]]; then
    compgen -G "$checkout/dist/*.whl" >/dev/null || "$checkout/scripts/wheel.sh"
    cp "$checkout"/dist/*.whl "$work"
  fi
  inside root "chown -R $user: /home/user"
}

try() {
  copy_in "$1"
  inside "$user" "$2"
}

if (($# == 0)) || ((EUID != 0)) || ! command -v debootstrap >/dev/null; then
  sed -n '2,9s/^# \?//p' "$0" >&2
  exit 2
fi
folder="$(realpath -m -- "$1")"
mkdir -p "$folder"
shift
case "${1:-}" in
  --make) describe "${2:-}" && make_chroot "$2" ;;
  --try) describe "${2:-}" && try "$2" "$commands" ;;
  --in) describe "${2:-}" && try "$2" "${3:-bash}" ;;
  *)
    if (($# == 0)); then set -- "${all[@]}"; fi
    for system in "$@"; do
      describe "$system"
      make_chroot "$system"
      try "$system" "$commands"
      echo "== $system passed (at $((SECONDS / 60))m $((SECONDS % 60))s)"
    done
    ;;
esac
