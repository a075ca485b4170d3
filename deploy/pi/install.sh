#!/bin/bash
# usage: bncd-setup --key INVITATION [--discover INTERFACE] [--peer HOST] [--wifi MODE]
#        bncd-setup --discover INTERFACE --tun-address ADDRESS [--name NAME] [--key FILE] [--wifi MODE]
#        bncd-setup [--settings FILE] [--key FILE] [--tun] [--wait SECONDS]
#        bncd-setup --revert-after SECONDS, and later bncd-setup --keep
#        bncd-setup --wifi [INTERFACE=]MODE[,CHANNEL] [--yes]
#        bncd-setup --rollback [--wait SECONDS]
#        bncd-setup --uninstall [--purge]
#
# Runs the package's release of bncd as a systemd service. If the node then does not start, or its
# links do not return, it goes back to the release and settings that it had.
# Keys never go back, so a change of keys that may cut the node off needs --wait 0.
# In a clone of the source this command is deploy/pi/install.sh, and builds the release from there.
#
#   --discover INTERFACE   writes the settings of a mesh node, which finds its neighbours on this
#                          interface (or on several, with commas), knows them by name and takes files
#   --peer HOST            does the same for a node that calls this neighbour (or several, with commas)
#   --tun-address ADDRESS  that node's address in the mesh, like 10.9.0.7/24
#   --name NAME            that node's name; the default is the host's, unless that is raspberrypi
#   --wifi MODE            puts the radio in adhoc or 802.11s mode, on channel 6 or as in adhoc,11, with
#                          power saving off; off undoes that. With several radios, name one, as in
#                          wlan1=802.11s, and repeat the flag. By itself it changes only the radio
#   --yes                  does not ask before it disconnects a radio that is in use
#   --settings FILE        becomes /etc/bncd/bncd.toml; the first install needs it, --discover, --peer
#                          or an invitation
#   --key FILE             becomes /etc/bncd/key. An invitation, from `bncd mesh invite`, has the node's name
#                          and address in it. Without --key, the first install makes a new key to share
#   --tun                  lets the service create a TUN interface; --tun-address implies it
#   --wait SECONDS         how long the links have to return [90]; with 0, starting is enough
#   --revert-after SECONDS for an upgrade that cuts the links until the neighbours have it too: it goes
#                          back after this time, even if the node reboots, unless you give --keep
#   --keep                 makes such an upgrade final
#   --rollback             changes to the previous release, with the settings that it had; the keys stay
#   --uninstall            removes the service and its releases, and gives the radios back
#   --purge                also removes the settings, the key, the received files and the user
set -euo pipefail
umask 022

command=${0##*/}
here=$(dirname "$(readlink -f "$0")")
home=/opt/bncd
etc=/etc/bncd
unit=/etc/systemd/system/bncd.service
revert=/etc/systemd/system/bncd-revert
wifi_unit=/etc/systemd/system/bncd-wifi
caps=/etc/sysctl.d/60-bncd.conf
interfaces=/sys/class/net

# The terminal may be gone, so a failure to write is none, and the journal gets a copy.
say() { echo "$1" || true; }
warn() {
    echo "$command: $1" >&2 || true
    logger --tag bncd-install -- "$1" 2>/dev/null || true
}
fail() { warn "$1"; exit "${2:-1}"; }
bad_usage() { echo "$command: $1" >&2; exit 2; }

# shellcheck source-path=SCRIPTDIR
source "$here/switch.sh"
# shellcheck source-path=SCRIPTDIR
source "$here/wifi.sh"

uninstall() {
    plan_radios off
    ask_before_disconnecting
    change_radios
    disarm_revert
    if [[ -e $unit ]]; then systemctl disable --now --quiet bncd.service; fi
    rm -rf $home $unit $caps /usr/local/bin/bncd
    if $purge; then
        "$here/purge.sh" purge
        say "The node is removed, with its settings and files."
    else
        say "The node is removed. $etc and /var/lib/bncd are kept."
    fi
    systemctl daemon-reload
}

# ask_settings QUESTION FILE...
ask_settings() { SETTINGS_FOLDER=$etc python3 "$here/settings.py" "$@"; }

is_invited() { grep -qsi '^[^#]*bncd-invitation-' <(tr -d '\0' 2>/dev/null <"${key:-$etc/key}"); }

# Every new Pi has this name, and members that share a name get no data.
refuse_stock_name() {
    local chosen=${name:-auto}
    if is_invited; then return; fi
    if ! $joins; then chosen=$(ask_settings name "${settings:-$etc/bncd.toml}") || return 0; fi
    chosen=${chosen// /}
    if [[ ${chosen,,} == auto ]]; then chosen=$(uname -n | cut -d. -f1); fi
    [[ ${chosen,,} != raspberrypi ]] ||
        bad_usage "every new Pi is called raspberrypi; give this one its own --name, name setting or host name"
}

# dpkg replaces files and never writes into them, so hard links keep this release whole through later upgrades.
copy_packaged_release() {
    cp -a --link "$here/release/." "$built" 2>/dev/null || cp -a --remove-destination "$here/release/." "$built"
    sed -i "1s|$here/release|$built|" "$built/bin/bncd"
}

build_release() {
    [[ $(getconf LONG_BIT) == 64 ]] || fail "a 64-bit system is needed"
    python3 -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
        fail "Python 3.11 or later is needed, with its venv module (apt install python3-venv)"
    python3 -m venv "$built"
    # pip builds where the source is, and would leave root's files in the user's tree.
    mkdir "$built/source"
    cp -r "$here"/../../{bncd,MANIFEST.in,README.md,pyproject.toml,setup.py} "$built/source"
    "$built/bin/pip" install --quiet --no-cache-dir --disable-pip-version-check "$built/source" ||
        fail "building needs a network and: apt install gcc python3-dev"
    rm -r "$built/source"
}

prepare_host() {
    id bncd &>/dev/null ||
        useradd --system --user-group --home-dir /var/lib/bncd --shell /usr/sbin/nologin bncd
    groupadd --system --force bncd-hosts
    install -d $etc
    install -d -o bncd -g bncd -m 0770 /var/lib/bncd/inbox
}

only_relays() { is_invited && [[ $("$built/bin/bncd" check --key-file $etc/key --tun bncd0 2>&1) == *"only relay"* ]]; }

# list_setting NAME VALUES: the values have commas between them, and there may be none.
list_setting() { if [[ -n $2 ]]; then echo "$1 = [\"${2//,/\", \"}\"]"; fi; }

mesh_settings() {
    local takes_data=true
    if only_relays; then takes_data=false; fi
    echo "# A member of the mesh. It relays for the others, and stores the files that are sent to it."
    echo "key_file = \"$etc/key\""
    if [[ -n $name ]] || ! is_invited; then echo "name = \"${name:-auto}\""; fi
    list_setting discover "$discover"
    list_setting peer "$peer"
    if [[ -n $tun_address ]] || { is_invited && $takes_data; }; then
        echo 'hosts_file = "/etc/hosts"'
        echo 'tun = "bncd0"'
    fi
    list_setting tun_address "$tun_address"
    if $takes_data; then echo 'receive_dir = "/var/lib/bncd/inbox"'; fi
}

# The new settings are checked where they will live, since they may name other files relative to it.
install_settings() {
    if [[ -z $key && ! -e $etc/key ]]; then
        key=$home/undo/new-key
        (umask 077 && "$built/bin/bncd" keygen >"$key")
        say "Made a new key, $etc/key. Give the same key to every node."
    fi
    if [[ -n $key && ! $key -ef $etc/key ]]; then install -g bncd -m 0640 "$key" $etc/key; fi
    if $joins; then
        settings=$home/undo/mesh.toml
        mesh_settings >"$settings"
        if grep -q '^tun ' "$settings"; then tun=true; fi
    fi
    if [[ -n $settings && ! $settings -ef $etc/bncd.toml ]]; then install -m 0644 "$settings" $etc/bncd.toml; fi
    accepts_settings "$built" || fail "the settings or the key were refused; whatever ran before still runs" 2
    if [[ -n $links_before ]] && keys_are_replaced; then
        fail "other keys may cut the links that are up, and keys never go back; give --wait 0 to go ahead" 2
    fi
}

# The kernel cuts an unprivileged node's socket buffers to these caps. One that is high enough is left alone.
raise_buffer_caps() {
    local name wanted=4194304
    for name in rmem_max wmem_max; do
        (($(</proc/sys/net/core/$name) < wanted)) || continue
        mkdir -p "${caps%/*}"
        grep -qs $name $caps || echo "net.core.$name = $wanted" >>$caps
        echo $wanted >/proc/sys/net/core/$name || echo "$command: cannot raise net.core.$name" >&2
    done
}

install_unit() {
    install -m 0644 "$here/bncd.service" $unit
    if $tun || [[ -e $unit.d/tun.conf ]]; then install -D -m 0644 "$here/tun.conf" $unit.d/tun.conf; fi
    if ask_settings writes-hosts $etc/bncd.toml; then
        install -D -m 0644 "$here/hosts.conf" $unit.d/hosts.conf
    else
        rm -f $unit.d/hosts.conf
    fi
    ln -sfn $home/current/bin/bncd /usr/local/bin/bncd
    systemctl enable --quiet bncd.service
}

install_release() {
    if [[ -z $settings && ! -e $etc/bncd.toml ]] && ! $joins; then
        is_invited || bad_usage "the first install needs an invitation, --discover, --peer or --settings; see --help"
        joins=true # as a member that the others call
    fi
    [[ ! -e $revert.timer ]] || fail "the last upgrade is not final; give --keep or --rollback first"
    [[ -z $revert_after || -n $current ]] || bad_usage "--revert-after needs an installed release to go back to"
    refuse_stock_name
    plan_radios "${wifi[@]}"
    ask_before_disconnecting
    built=$(mktemp -d $home/release.XXXXXX)
    trap 'rm -rf "$built"' EXIT
    chmod 755 "$built"
    if [[ -d $here/release ]]; then copy_packaged_release; else build_release; fi
    prepare_host
    begin_switch
    install_settings
    raise_buffer_caps
    install_unit
    if [[ -n $revert_after ]]; then arm_revert; fi
    switch_to "$built"
    say "$("$built/bin/bncd" --version) is running. See: bncd status"
    if [[ -n $revert_after ]]; then say "It goes back in $revert_after s, unless you run: $command --keep"; fi
    change_radios
}

# It installs nothing, since a machine whose radio is in the mesh may have no internet.
change_radios_alone() {
    plan_radios "${wifi[@]}"
    ((${#planned[@]})) || say "There is nothing to change."
    ask_before_disconnecting
    change_radios
}

keep_release() {
    [[ -e $revert.timer ]] || fail "no upgrade awaits --keep; $("$current/bin/bncd" --version) is installed"
    disarm_revert
    say "$("$current/bin/bncd" --version) stays."
}

roll_back() {
    local previous
    previous=$(readlink -e $home/previous) || fail "there is no previous release to go back to"
    begin_switch
    restore_unit "$previous"
    restore_settings "$previous" || accepts_settings "$previous" ||
        fail "the previous release refuses the present settings; edit $etc/bncd.toml to suit it" 2
    switch_to "$previous"
    say "The previous release is running, with the present keys. --rollback again undoes this."
}

settings='' key='' discover='' peer='' tun_address='' name='' revert_after='' wait=90
joins=false tun=false remove=false purge=false rollback=false keep=false yes=false
wifi=() wifi_alone=true
while (($#)); do
    option=${1#--}
    [[ $option =~ ^(wifi|yes|wait)$ ]] || wifi_alone=false
    case $1 in
    --settings | --key)
        [[ -r ${2-} ]] || bad_usage "$1: cannot read '${2-}'"
        printf -v "$option" %s "$2"
        shift
        ;;
    --discover | --peer | --tun-address | --name)
        [[ -n ${2-} && $2 != -* && $2 != *[\"\\[:cntrl:]]* ]] || bad_usage "$1 needs a value, with no quote or backslash"
        printf -v "${option//-/_}" %s "$2"
        shift
        ;;
    --wait | --revert-after)
        [[ ${2-} =~ ^[0-9]{1,5}$ ]] || bad_usage "$1 needs a number of seconds"
        printf -v "${option//-/_}" %d $((10#$2))
        shift
        ;;
    --wifi)
        wifi+=("${2-}")
        shift
        (($#)) || bad_usage "--wifi needs a mode: adhoc, 802.11s or off"
        ;;
    --tun | --purge | --rollback | --keep | --yes) printf -v "$option" true ;;
    --uninstall) remove=true ;;
    -h | --help) sed -n '2,/^set /s/^# \?//p' "$0"; exit ;;
    *) bad_usage "unknown option $1; see --help" ;;
    esac
    shift
done

if [[ -n $tun_address ]]; then tun=true; fi
if $purge && ! $remove; then bad_usage "--purge goes with --uninstall"; fi
if [[ -n $discover$peer ]]; then joins=true; fi
if [[ -n $name$tun_address ]] && ! $joins; then bad_usage "--name and --tun-address go with --discover or --peer"; fi
if $joins && [[ -n $settings ]]; then bad_usage "--discover and --peer write the settings, so leave out --settings"; fi
if $rollback && { $remove || $tun || $joins || [[ -n $settings$key$revert_after ]]; }; then
    bad_usage "--rollback goes only with --wait"
fi
if $keep && { $remove || $tun || $rollback || $joins || [[ -n $settings$key$revert_after ]]; }; then
    bad_usage "--keep goes with no other option"
fi
if ((${#wifi[@]})) && { $remove || $rollback || $keep || [[ -n $revert_after ]]; }; then
    bad_usage "--wifi goes by itself, or with a plain install"
fi
((EUID == 0)) || bad_usage "run this with sudo"
[[ -d /run/systemd/system ]] || fail "this machine does not run systemd"

mkdir -p $home
exec 9<$home
flock --nonblock 9 || fail "another $command is running"
built='' current=$(readlink -e $home/current || true)
if $remove; then
    uninstall
elif $keep; then
    keep_release
elif $rollback; then
    roll_back
elif ((${#wifi[@]})) && $wifi_alone && [[ -n $current ]]; then
    change_radios_alone
else
    install_release
fi
