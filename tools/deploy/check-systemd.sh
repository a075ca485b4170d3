#!/bin/bash
# usage: check-systemd.sh [upgrade]
#
# Under real systemd in a QEMU guest with no network, a node of 0.2.0 changes to the package. Then apt
# upgrades it, and it is rolled back, used and purged. With `upgrade` it stops after the first rollbacks.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/guest.sh"

released=fea2825

released_tree() {
    git -C "$repo" archive $released | tar -C "$1" -x
    mkdir "$1/wheels"
    python3 -m pip wheel --quiet --no-deps --no-index --find-links "$wheels" --wheel-dir "$scratch/plain" "$1"
    wheels=$scratch/plain add_bytecode "$1/wheels"
}

released_dependencies() {
    python3 -m pip install --quiet --target "$1" --no-compile pip "$wheels"/*.whl \
        --requirement <(repo=$cache/bncd-$released dependencies)
    python3 -m compileall -q -x /tests/ --invalidation-mode unchecked-hash "$1"
}

# repack NAME NUMBER: what is in $scratch/package, as that upgrade of the first.
repack() {
    sed -i -E "/^Version:/s/(\+up.)?$/+up$2/" "$scratch/package/DEBIAN/control"
    dpkg-deb --root-owner-group -Zzstd -z1 --build "$scratch/package" "$share/$1.deb" >/dev/null
}

prepare_wheels
cached "bncd-$released" released_tree
cached "${wheels##*/}-installed" released_dependencies
cp -r "$cache/bncd-$released" "$share/old"
cp -r "$wheels-installed" "$share/site"

share_package
dpkg-deb --raw-extract "$share"/bncd_*.deb "$scratch/package"
repack later 2
# This one passes the check of its settings, and does not start.
rm -r "$scratch/package/usr/lib/bncd/release/lib"
cat >"$scratch/package/usr/lib/bncd/release/bin/bncd" <<'PROGRAM'
#!/bin/sh
test "$1" != run
PROGRAM
repack broken 1

run_in_guest systemd "${1-}"
