#!/bin/bash
# usage: radio.sh join INTERFACE adhoc|802.11s MHZ
#        radio.sh leave INTERFACE
#
# Takes a radio for the mesh, and gives it back. The unit that `bncd-setup --wifi` writes runs this.
# Nothing that it does outlasts a reboot, so a machine without that unit has its usual Wi-Fi again.
set -euo pipefail

radio=$2
network=bncd
ipv6=/proc/sys/net/ipv6/conf/$radio
before=$RUNTIME_DIRECTORY/before # what `leave` puts back

fail() { echo "$radio: $1" >&2; exit 1; }

# patiently COMPLAINT COMMAND...
patiently() {
    for _ in {1..40}; do
        if "${@:2}" &>/dev/null; then return; fi
        sleep 0.5
    done
    fail "$1"
}

has_network_manager() { busctl status org.freedesktop.NetworkManager &>/dev/null; }
is_unmanaged() { [[ $(nmcli --get-values GENERAL.STATE device show "$radio") == '10 '* ]]; }
is_disconnected() { ! grep -qsx 1 "/sys/class/net/$radio/carrier"; }
supplicant() { busctl --auto-start=no call fi.w1.wpa_supplicant1 /fi/w1/wpa_supplicant1 fi.w1.wpa_supplicant1 "$@"; }

# A Pi's own radio refuses ad hoc mode while wpa_supplicant keeps its p2p-dev-wlan0 on it.
take_from_network_manager() {
    local held
    patiently "NetworkManager does not know this radio" nmcli device set "$radio" managed no
    patiently "NetworkManager does not let go of this radio" is_unmanaged
    if held=$(supplicant GetInterface s "$radio" 2>/dev/null | cut -d'"' -f2); then
        supplicant RemoveInterface o "$held" || true # NetworkManager may have been quicker
    fi
    # NetworkManager leaves the address behind, whose route would draw that network's traffic to this radio.
    ip -4 address flush dev "$radio"
}

# The type changes only while the interface is down.
become() {
    ip link set dev "$radio" down
    iw dev "$radio" set type "$1"
    ip link set dev "$radio" up
}

# width_if ABILITY: without HT20 a radio keeps to the rates of 802.11g, but one that lacks it refuses it.
width_if() {
    if [[ $(iw phy "$(<"/sys/class/net/$radio/phy80211/name")" info) == *"$1"* ]]; then echo HT20; else echo NOHT; fi
}

join() {
    local mode=$1 mhz=$2 power_save=off
    if has_network_manager; then take_from_network_manager; fi
    patiently "a program other than NetworkManager keeps this radio connected; stop that first" is_disconnected
    if [[ $(iw dev "$radio" get power_save) == *': on' ]]; then power_save=on; fi
    echo "$power_save $(<"$ipv6/accept_ra")" >"$before"

    # Most drivers take this only as a client, and a Pi's acts on it only while the interface is up.
    become managed
    if [[ $power_save == on ]]; then iw dev "$radio" set power_save off; fi
    # Discovery needs a link-local address. The network is open, so nobody on it may become the router.
    echo 0 | tee "$ipv6"/{disable_ipv6,addr_gen_mode,accept_ra} >/dev/null

    if [[ $mode == adhoc ]]; then
        # No cell address is fixed: a Pi's own radio would ignore it, and then not hear the radios that obey.
        become ibss
        iw dev "$radio" ibss join $network "$mhz" "$(width_if HT-IBSS)" fixed-freq
    else
        # Radios that relayed by themselves would hide the single links from bncd.
        become mp
        iw dev "$radio" mesh join $network freq "$mhz" "$(width_if HT20)" \
            mesh_fwding=0 mesh_nolearn=1 mesh_power_mode=active
    fi
}

leave() {
    local power_save accept_ra
    [[ -e /sys/class/net/$radio ]] || return 0 # it was unplugged
    set +e # whatever else fails, NetworkManager must get it back
    if [[ -e $before ]]; then
        read -r power_save accept_ra <"$before"
        become managed
        if [[ $power_save == on ]]; then iw dev "$radio" set power_save on; fi
        echo "$accept_ra" >"$ipv6/accept_ra"
        rm "$before"
    fi
    if has_network_manager; then nmcli device set "$radio" managed yes; fi
}

case $1 in
join) join "$3" "$4" ;;
leave) leave ;;
*) fail "give join or leave" ;;
esac
