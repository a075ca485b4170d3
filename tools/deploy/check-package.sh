#!/bin/bash
# usage: check-package.sh [FOLDER]        (default: it builds the packages)
#
# Tests the kernels and sends a file, from the packages, in roots with no compiler or network. On x86, apt
# installs and purges it in Trixie. The arm64 one is unpacked in Bookworm and Trixie, on an emulated Pi 4 core.
# It needs root on an x86-64 machine, and Linux 6.7 for a binfmt_misc of its own.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/common.sh"
need mmdebstrap qemu-aarch64-static

# Nothing here needs the processor on time. The last command also loads SciPy, which a node does not.
try='bncd selftest --quick
bncd keygen /tmp/key
bncd run --key-file /tmp/key --state-dir /tmp/state --receive-dir /tmp/inbox &
trap "kill $!; wait" EXIT
bncd send /usr/lib/bncd/install.sh --key-file /tmp/key --next 127.0.0.1
/usr/lib/bncd/release/bin/python -c "import filecmp, scipy.stats
assert filecmp.cmp(\"/usr/lib/bncd/install.sh\", \"/tmp/inbox/install.sh\", shallow=False)"'

# run_in ROOT SCRIPT: with loopback alone.
run_in() {
    mkdir -p "$1"/{dev,proc,sys,tmp}
    # shellcheck disable=SC2016
    QEMU_CPU=cortex-a72 unshare --map-root-user --mount --net sh -ec '
        ip link set lo up
        mount -t binfmt_misc private /proc/sys/fs/binfmt_misc
        cat /usr/lib/binfmt.d/qemu-aarch64.conf >/proc/sys/fs/binfmt_misc/register
        for each in dev proc sys; do mount --rbind /$each "$0/$each"; done
        exec chroot "$0" /bin/sh -ec "PATH=/usr/sbin:/usr/bin:/sbin:/bin; $1"' "$@"
}

# make_root FOLDER SUITE ARCHITECTURE VARIANT
make_root() { mmdebstrap --quiet --variant="$4" --arch="$3" --include=python3,libstdc++6,base-files,dash,passwd "$2" "$1"; }

packages=${1:-$scratch}
[[ -n ${1-} ]] || "$tools/build-deb.sh" --out "$packages" >/dev/null

say "trixie, amd64"
cached root-trixie-amd64 make_root trixie amd64 apt
cp -a "$cache/root-trixie-amd64" "$scratch/trixie"
cp "$packages"/bncd_*_amd64.deb "$scratch/trixie"
apt='apt-get --yes --quiet=2 --option APT::Sandbox::User=root'
run_in "$scratch/trixie" "$apt install ./bncd_*.deb; ($try); $apt purge bncd; test ! -e /usr/lib/bncd"

for each in bookworm trixie; do
    say "$each, arm64"
    root=$scratch/$each-arm64
    cached "root-$each-arm64" make_root "$each" arm64 extract
    cp -a "$cache/root-$each-arm64" "$root"
    dpkg-deb --extract "$packages"/bncd_*_arm64.deb "$root"
    run_in "$root" "$try"
done
