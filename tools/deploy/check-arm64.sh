#!/bin/bash
# usage: check-arm64.sh
#
# Builds the arm64 package and runs its bncd on an emulated Raspberry Pi 4 core: the field's tests on NEON, then
# a relay between two ends that run the bncd on PATH. It shows correctness, not speed.
# The relay runs in real time, so it needs a core to itself.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/common.sh"
need qemu-aarch64-static bncd curl

if [[ ${1-} == --inside ]]; then
    build=$(curl --silent --noproxy '*' http://relay1:4257/metrics | grep ^bncd_build_info)
    [[ $build == *'kernel="neon"'* ]] || fail "the relay does not use NEON: $build"
    "$tools/verify_chain.py" source:4257 relay1:4257 --sink-log "tail -n 1 /run/chain/sink.log" --set-link set-link
    exit
fi

install_for_arm64() {
    python3 -m pip install --quiet --no-compile --no-warn-conflicts --only-binary :all: --python-version 3.11 \
        --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 --target "$@"
}

sysroot=$(python_root bookworm arm64)
package=$("$tools/build-deb.sh" --out "$scratch" arm64)
dpkg-deb --extract "$package" "$scratch/package"
ln -s package/usr/lib/bncd/release/lib/python3.11/site-packages "$scratch/node"
cached arm64-testing install_for_arm64 galois hypothesis pytest pytest-asyncio
python=(qemu-aarch64-static -cpu cortex-a72 -L "$sysroot" "$sysroot/usr/bin/python3.11" -s)

say "the field's tests"
export_source "$scratch/source"
rm -r "$scratch/source/bncd"
(cd "$scratch/source" && PYTHONPATH=$scratch/node:$cache/arm64-testing "${python[@]}" -m pytest --quiet \
    tests/field/test_{products,basis,solver}.py)

say "an arm64 relay between x86 ends"
mkdir "$scratch/bin"
cat >"$scratch/bin/bncd" <<SHIM
#!/bin/bash
[[ \$* == *"--next destination" ]] || exec "$(command -v bncd)" "\$@"
PYTHONPATH="$scratch/node" exec ${python[*]@Q} -P -m bncd "\$@"
SHIM
chmod +x "$scratch/bin/bncd"
set -a
source "$tools/channels.env"
set +a
unset LINK3
PATH=$scratch/bin:$PATH DATAGRAMS_PER_SECOND=100 "$repo/deploy/netns-chain.sh" --hops 2 "$0" --inside
