#!/bin/bash
# usage: install.sh [--settings FILE] [--key FILE] [--tun] [--wheels FOLDER]
#        install.sh --uninstall [--purge]
#
# Installs bncd as a systemd service and starts it. Run it again to upgrade.
#
#   --settings FILE  becomes /etc/bncd/bncd.toml; the first install needs it
#   --key FILE       becomes /etc/bncd/key; without it, the first install makes a new key
#   --tun            lets the service create a TUN interface
#   --wheels FOLDER  installs from there with no network or compiler; the default is `wheels` beside
#                    this script, or else the source tree that the script is in
#   --uninstall      removes the service and the program
#   --purge          also removes the settings, the key, the received files and the user
set -euo pipefail
umask 022

here=$(cd "$(dirname "$0")" && pwd)
home=/opt/bncd
etc=/etc/bncd
unit=/etc/systemd/system/bncd.service
caps=/etc/sysctl.d/60-bncd.conf

fail() { echo "install.sh: $1" >&2; exit "${2:-1}"; }

uninstall() {
    if [[ -e $unit ]]; then systemctl disable --now --quiet bncd.service; fi
    rm -rf $home $unit $caps /usr/local/bin/bncd
    if $purge; then
        rm -rf $etc /var/lib/bncd $unit.d
        if id bncd &>/dev/null; then userdel bncd; fi
        if getent group bncd >/dev/null; then groupdel bncd; fi
        echo "bncd is removed, with its settings and files."
    else
        echo "bncd is removed. $etc and /var/lib/bncd are kept."
    fi
    systemctl daemon-reload
}

# Each release has its own environment, so one that fails to install leaves the running one alone.
build_release() {
    python3 -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
        fail "Python 3.11 or later is needed, with its venv module (apt install python3-venv)"
    python3 -m venv "$release"
    local pip=("$release/bin/pip" install --quiet --no-cache-dir --disable-pip-version-check)
    if [[ -n $wheels ]]; then
        "${pip[@]}" --no-index --find-links "$wheels" bncd
    else
        # pip builds where the source is, and would leave root's files in the user's tree.
        mkdir "$release/source"
        cp -r "$here"/../../{bncd,MANIFEST.in,README.md,pyproject.toml,setup.py} "$release/source"
        "${pip[@]}" "$release/source" || fail "building needs a network and: apt install gcc python3-dev"
        rm -r "$release/source"
    fi
}

# The new settings are checked where they will live, since they may name other files relative to it.
install_settings() {
    id bncd &>/dev/null ||
        useradd --system --user-group --home-dir /var/lib/bncd --shell /usr/sbin/nologin bncd
    install -d $etc
    install -d -o bncd -g bncd -m 0770 /var/lib/bncd/inbox

    install -d -m 0700 "$release/undo"
    cp -a $etc/. "$release/undo/etc"
    if [[ -z $key && ! -e $etc/key ]]; then
        key=$release/undo/new-key
        "$release/bin/bncd" keygen >"$key"
        echo "Made a new key, $etc/key. Give the same key to every node."
    fi
    if [[ -n $key && ! $key -ef $etc/key ]]; then install -g bncd -m 0640 "$key" $etc/key; fi
    if [[ -n $settings && ! $settings -ef $etc/bncd.toml ]]; then install -m 0644 "$settings" $etc/bncd.toml; fi

    if ! (cd / && runuser -u bncd -- "$release/bin/bncd" check --config $etc/bncd.toml); then
        rm -f $etc/key $etc/bncd.toml
        cp -a "$release/undo/etc/." $etc
        fail "the settings or the key were refused; whatever ran before still runs" 2
    fi
    rm -r "$release/undo"
}

# The kernel cuts an unprivileged node's socket buffers to these caps. One that is high enough is left alone.
raise_buffer_caps() {
    local name wanted=4194304
    for name in rmem_max wmem_max; do
        (($(</proc/sys/net/core/$name) < wanted)) || continue
        mkdir -p "${caps%/*}"
        grep -qs $name $caps || echo "net.core.$name = $wanted" >>$caps
        echo $wanted >/proc/sys/net/core/$name || echo "install.sh: cannot raise net.core.$name" >&2
    done
}

switch_to_release() {
    install -m 0644 "$here/bncd.service" $unit
    if $tun || [[ -e $unit.d/tun.conf ]]; then install -D -m 0644 "$here/tun.conf" $unit.d/tun.conf; fi
    trap - EXIT
    ln -sfn "$release" $home/current
    ln -sfn $home/current/bin/bncd /usr/local/bin/bncd
    systemctl daemon-reload
    systemctl enable --quiet bncd.service
    systemctl restart bncd.service || fail "the service did not start; see: journalctl -u bncd"
    find $home -maxdepth 1 -name 'release.*' ! -path "$release" -exec rm -rf {} +
    echo "$(/usr/local/bin/bncd --version) is running. See: bncd status"
}

settings='' key='' wheels='' tun=false remove=false purge=false
if [[ -d $here/wheels ]]; then wheels=$here/wheels; fi
while (($#)); do
    case $1 in
    --settings | --key | --wheels)
        [[ -r ${2-} ]] || fail "$1: cannot read '${2-}'" 2
        printf -v "${1#--}" %s "$2"
        shift
        ;;
    --tun) tun=true ;;
    --uninstall) remove=true ;;
    --purge) purge=true ;;
    -h | --help) sed -n '2,/^set /s/^# \?//p' "$0"; exit ;;
    *) fail "unknown option $1; see --help" 2 ;;
    esac
    shift
done

if $purge && ! $remove; then fail "--purge goes with --uninstall" 2; fi
((EUID == 0)) || fail "run this with sudo" 2
[[ -d /run/systemd/system ]] || fail "this machine does not run systemd"

if $remove; then
    uninstall
    exit
fi

[[ -n $settings || -e $etc/bncd.toml ]] || fail "the first install needs --settings; see $here/*.toml" 2
[[ $(getconf LONG_BIT) == 64 ]] || fail "a 64-bit system is needed"
mkdir -p $home
release=$(mktemp -d $home/release.XXXXXX)
trap 'rm -rf "$release"' EXIT
chmod 755 "$release"
build_release
install_settings
raise_buffer_caps
switch_to_release
