#!/bin/bash
# usage: build-deb.sh [--out FOLDER] [ARCHITECTURE...]        (default: dist, for amd64 and arm64)
#
# Builds the Debian package, and prints its path. It holds a virtual environment with bncd and all that
# bncd needs, compiled for each Python below, so that a node also outlasts an upgrade of its system.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/common.sh"
umask 022

# The oldest comes first. deploy/deb/control names the same versions.
suites=(bookworm trixie)
declare -A pythons=([bookworm]=3.11 [trixie]=3.13)
declare -A machines=([amd64]=x86_64 [arm64]=aarch64)
installed=/usr/lib/bncd

# compile_modules FOLDER SUITE: only that suite's own Python can write its bytecode.
compile_modules() {
    local root libraries
    root=$(python_root "$2" "$(dpkg --print-architecture)")
    libraries=$(uname -m)-linux-gnu
    "$(find "$root" -type f -name 'ld-linux-*.so.*')" --library-path "$root/usr/lib/$libraries:$root/lib/$libraries" \
        "$root/usr/bin/python3" -I -m compileall -q -s "$1" --invalidation-mode unchecked-hash "$1"
}

# unpack_wheels FOLDER SUITE WHEEL...
unpack_wheels() {
    local wheel
    for wheel in "${@:3}"; do python3 -m zipfile --extract "$wheel" "$1"; done
    find "$1" -type d -name tests -prune -exec rm -r {} +
    compile_modules "$1" "$2"
}

# build_wheel FOLDER ARCHITECTURE: it suits every Python from the oldest on.
build_wheel() {
    local compiler=${machines[$2]}-linux-gnu-gcc headers
    need "$compiler"
    headers=$(python_root "${suites[0]}" "$2")/usr/include
    export_source "$1/source"
    CC=$compiler LDSHARED="$compiler -shared" _PYTHON_HOST_PLATFORM=linux-${machines[$2]} \
        CFLAGS="-DNDEBUG -I$headers/python${pythons[${suites[0]}]} -idirafter $headers" \
        python3 -m pip wheel --quiet --no-deps --wheel-dir "$1" "$1/source"
}

# make_environment FOLDER ARCHITECTURE
make_environment() {
    local work=$scratch/wheels-$2 each site name same_versions=()
    say "compiling bncd for $2"
    build_wheel "$work" "$2"
    for each in "${suites[@]}"; do
        say "adding the dependencies for $each"
        download_wheels "$work/$each" "${machines[$2]}" "${pythons[$each]}" "${same_versions[@]}"
        mapfile -t same_versions < <(basename -a "$work/$each"/*.whl | awk -F- '{ print $1 "==" $2 }')
        name=modules-$each-$2-$(sha256sum <<<"${same_versions[*]}" | cut -c1-12)
        cached "$name" unpack_wheels "$each" "$work/$each"/*.whl
        site=$1/lib/python${pythons[$each]}/site-packages
        unpack_wheels "$site" "$each" "$work"/bncd-*.whl
        cp -r "$cache/$name/." "$site"
    done
    hardlink --quiet --ignore-time "$1/lib"

    printf 'home = /usr/bin\ninclude-system-site-packages = false\n' >"$1/pyvenv.cfg"
    install -d "$1/bin"
    ln -s /usr/bin/python3 "$1/bin/python"
    printf '#!%s -I\nfrom bncd.cli import main\n\nmain()\n' $installed/release/bin/python >"$1/bin/bncd"
    chmod +x "$1/bin/bncd"
}

# The commit's time makes each later build an upgrade, between releases too.
package_version() {
    local release
    release=$(sed -n 's/^version = "\(.*\)"/\1/p' "$repo/pyproject.toml")
    TZ=UTC git -C "$repo" log -1 --date=format-local:%Y%m%d.%H%M%S --format="$release+%cd"
}

# build_package ARCHITECTURE
build_package() {
    local root=$scratch/$1 deploy=$repo/deploy version glibc
    version=$(package_version)
    make_environment "$root$installed/release" "$1"
    echo "$version" >"$root$installed/release/package"
    install -m 0755 -t "$root$installed" "$deploy"/pi/*.sh
    install -m 0644 -t "$root$installed" "$deploy"/pi/{*.py,*.service,*.conf}
    install -D -m 0644 -t "$root/usr/share/doc/bncd/examples" "$deploy"/pi/*.toml
    install -d "$root"/usr/{bin,sbin}
    ln -s ../lib/bncd/release/bin/bncd "$root/usr/bin/bncd"
    ln -s ../lib/bncd/install.sh "$root/usr/sbin/bncd-setup"

    install -D -t "$root/DEBIAN" "$deploy"/deb/{postinst,prerm}
    install "$deploy/pi/purge.sh" "$root/DEBIAN/postrm"
    glibc=$(grep -raohP --include='*.so*' 'GLIBC_\K2\.\d+' "$root" | sort -V | tail -n 1)
    sed "s/@VERSION@/$version/; s/@ARCHITECTURE@/$1/; s/@GLIBC@/$glibc/; s/@SIZE@/$(du -sk "$root" | cut -f1)/" \
        "$deploy/deb/control" >"$root/DEBIAN/control"
    say "packing"
    rm -f "$out"/bncd_*_"$1".deb
    dpkg-deb --root-owner-group -Zzstd -z9 --build "$root" "$out/bncd_${version}_$1.deb" >/dev/null
    echo "$out/bncd_${version}_$1.deb"
}

out=$repo/dist
if [[ ${1-} == --out ]]; then
    out=${2:?--out needs a folder}
    shift 2
fi
(($#)) || set -- amd64 arm64
for architecture; do
    [[ -v machines[$architecture] ]] || fail "give amd64 or arm64, not $architecture"
done
need dpkg-deb hardlink git
mkdir -p "$out"
for architecture; do build_package "$architecture"; done
