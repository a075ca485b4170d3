# Sourced by the commands in this folder: where things are, and the slow parts that they share.
# shellcheck shell=bash

set -euo pipefail
shopt -s inherit_errexit

tools=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
repo=$(cd "$tools/../.." && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/bncd
# shellcheck disable=SC2034
suite=bookworm
mkdir -p "$cache"

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

say() { printf '== %s\n' "$*" >&2; }
fail() { printf '%s: %s\n' "${0##*/}" "$*" >&2; exit 1; }

need() {
    local program
    for program; do
        command -v "$program" >/dev/null || fail "$program is not installed; see docs/deploying.md"
    done
}

# cached NAME BUILDER [ARGUMENT...]: has BUILDER fill $cache/NAME, unless an earlier run finished it.
cached() {
    local folder=$cache/$1 builder=$2
    shift 2
    [[ -d $folder ]] && return
    say "building $folder"
    rm -rf "$folder.partial"
    mkdir "$folder.partial"
    "$builder" "$folder.partial" "$@" >&2
    mv "$folder.partial" "$folder"
}

# export_source FOLDER: the work tree's files that Git tracks, so nothing built or private comes along.
export_source() {
    mkdir -p "$1"
    git -C "$repo" ls-files -z | tar -C "$repo" --null --ignore-failed-read -T - -c | tar -C "$1" -x
}

dependencies() {
    python3 - "$repo/pyproject.toml" <<'PYTHON'
import sys, tomllib
with open(sys.argv[1], "rb") as file:
    print(*tomllib.load(file)["project"]["dependencies"], sep="\n")
PYTHON
}

# download_wheels FOLDER MACHINE PYTHON_VERSION [PACKAGE...]: bncd's dependencies, and any others named.
download_wheels() {
    local folder=$1 machine=$2 version=$3
    shift 3
    python3 -m pip download --quiet --dest "$folder" --only-binary :all: --python-version "$version" \
        --platform "manylinux_2_28_$machine" --platform "manylinux2014_$machine" \
        --requirement <(dependencies) "$@"
}

# Sets $wheels to a folder from which bncd builds and installs on x86-64 with no network.
prepare_wheels() {
    local name
    name=wheels-$(dependencies | sha256sum | cut -c1-12)
    cached "$name" download_wheels x86_64 3.11 setuptools
    # shellcheck disable=SC2034
    wheels=$cache/$name
}

# extract_python FOLDER SUITE ARCHITECTURE
extract_python() {
    need mmdebstrap
    mmdebstrap --quiet --variant=extract --arch="$3" --include=python3,libpython3-dev,libstdc++6 "$2" "$1"
}

# python_root SUITE ARCHITECTURE: prints a folder with Debian's Python and its headers.
python_root() {
    cached "python-$1-$2" extract_python "$1" "$2"
    echo "$cache/python-$1-$2"
}
