#!/bin/bash
# usage: build-arm64.sh [FOLDER]        (default: dist/bncd-arm64)
#
# Cross-compiles the arm64 wheel, and gathers all that a Raspberry Pi needs to install it offline.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/common.sh"

folder=${1:-$repo/dist/bncd-arm64}
compiler=aarch64-linux-gnu-gcc
need $compiler
prepare_arm64

say "compiling"
export_source "$scratch/source"
mkdir -p "$folder/wheels"
rm -f "$folder"/wheels/*.whl
CC=$compiler LDSHARED="$compiler -shared" _PYTHON_HOST_PLATFORM=linux-aarch64 \
    CFLAGS="-DNDEBUG -I$sysroot/usr/include/python3.11 -idirafter $sysroot/usr/include" \
    python3 -m pip wheel --quiet --no-deps --wheel-dir "$folder/wheels" "$scratch/source"

# bncd's own wheel suits any Python from 3.11 on, but NumPy's and uvloop's do not.
# Raspberry Pi OS has 3.11 in Bookworm and 3.13 in Trixie.
for version in 3.11 3.13; do
    say "fetching the dependencies for Python $version"
    download_wheels "$folder/wheels" aarch64 $version
done
cp "$scratch"/source/deploy/pi/* "$folder"
echo "$folder"
