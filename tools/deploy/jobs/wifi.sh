# In the guest: wlan0 is the Pi's. A home's access point with a laptop, and a second member, each have a
# radio in a namespace.
# shellcheck shell=bash source-path=SCRIPTDIR
source "$(dirname "$0")/installing.sh"

radio_has() { [[ $(iw dev wlan0 info) == *"$1"* ]]; }
power_save_is() { [[ $(iw dev wlan0 get power_save) == *": $1" ]]; }
has_p2p_device() { [[ $(iw dev) == *P2P-device* ]]; }
pings() { ping -c 1 -W 1 "$1" >/dev/null 2>&1; }
is_at_home() { radio_has 'type managed' && pings 192.0.2.1; }

# move RADIO NAMESPACE
move() {
    eventually test -e "/sys/class/net/$1"
    ip netns add "$2"
    ip -n "$2" link set lo up
    iw phy "$(<"/sys/class/net/$1/phy80211/name")" set netns name "$2"
}

add_radios() {
    printf '[keyfile]\nunmanaged-devices=interface-name:wlan1;interface-name:wlan2\n' >/etc/NetworkManager/conf.d/lab.conf
    eventually nmcli general reload conf
    echo 'options mac80211_hwsim radios=3' >/etc/modprobe.d/lab.conf
    echo mac80211_hwsim >/etc/modules-load.d/lab.conf
    modprobe mac80211_hwsim
    nmcli connection add type wifi ifname wlan0 con-name home ssid home wifi.powersave enable \
        ipv4.method manual ipv4.addresses 192.0.2.2/24 ipv6.method disabled
}

start_home() {
    move wlan1 home
    printf 'network={\nssid="home"\nmode=2\nfrequency=2412\nkey_mgmt=NONE\n}\n' >/run/home.conf
    ip netns exec home wpa_supplicant -B -i wlan1 -c /run/home.conf
    ip -n home address add 192.0.2.1/24 dev wlan1
}

# gate_radio ARGUMENT...: the installer's own script, out of NetworkManager's hearing.
gate_radio() {
    RUNTIME_DIRECTORY=/root DBUS_SYSTEM_BUS_ADDRESS=unix:path=/none ip netns exec gate deploy/pi/radio.sh "$@"
}

# start_gate MODE MHZ
start_gate() {
    move wlan2 gate
    gate_radio join wlan2 "$@"
    systemd-run --quiet --unit gate ip netns exec gate bncd run --key-file /mnt/gate.key --metrics off \
        --state-dir /root/gate --discover wlan2 --tun bncd0
}

# is_in_mesh TYPE CHANNEL
is_in_mesh() {
    eventually radio_has "type $1"
    eventually pings 10.9.0.2
    ping -q -c 5 -i 0.2 10.9.0.2 | grep ' 0% packet loss'
    radio_has "channel $2 "
    power_save_is off
    refused has_p2p_device
    [[ -z $(ip -4 address show wlan0) ]]
    (($(</proc/sys/net/ipv6/conf/wlan0/accept_ra) == 0))
}

first() {
    echo "== the Pi is on the home's Wi-Fi, with power saving on and a P2P device, as a new one is"
    add_radios
    start_home
    eventually nmcli connection up home
    is_at_home
    power_save_is on
    has_p2p_device

    apt_install /mnt/bncd_*.deb

    echo "== with nobody to ask, the installer leaves that radio alone"
    local line=(bncd-setup --key /mnt/shed.key --discover wlan0 --wifi adhoc)
    refused "${line[@]}"
    [[ ! -e /etc/bncd ]]
    is_at_home

    echo "== a user who is logged in over it is asked, agrees, and is cut off; the installer finishes"
    ssh-keygen -q -t ed25519 -N '' -f /root/login
    install -D /root/login.pub /root/.ssh/authorized_keys
    refused ip netns exec home ssh -tt -i /root/login -o StrictHostKeyChecking=no -o ServerAliveInterval=5 192.0.2.2 \
        "${line[*]}; sleep 600" <<<y
    eventually flock --nonblock /opt/bncd true
    systemctl is-enabled --quiet bncd-wifi-wlan0

    echo "== in ad hoc mode it finds a neighbour, and NetworkManager's restart does not take the radio back"
    start_gate adhoc 2437
    systemctl restart NetworkManager
    is_in_mesh IBSS 6
}

second() {
    echo "== after a reboot it is in the ad hoc network again"
    start_gate adhoc 2437
    is_in_mesh IBSS 6

    echo "== it changes to 802.11s on another channel, while the node runs on"
    gate_radio leave wlan2
    gate_radio join wlan2 802.11s 2462
    bncd-setup --wifi 802.11s,11 --yes
    is_in_mesh 'mesh point' 11
}

third() {
    echo "== after a reboot it is in the 802.11s network again, and its radio relays nothing"
    start_home
    start_gate 802.11s 2462
    is_in_mesh 'mesh point' 11
    [[ $(iw dev wlan0 get mesh_param mesh_fwding) == 0 ]]

    echo "== --wifi off brings the Pi back to the home's Wi-Fi, and so does a radio that cannot join"
    bncd-setup --wifi off --yes
    eventually is_at_home
    cat >/usr/local/sbin/iw <<'SHIM'
#!/bin/bash
[[ $* != *join* ]] && exec /usr/sbin/iw "$@"
SHIM
    chmod +x /usr/local/sbin/iw
    refused bncd-setup --wifi adhoc --yes
    journalctl --unit bncd-wifi-wlan0 --boot --grep 'Failed to start' --quiet
    eventually is_at_home
    rm /usr/local/sbin/iw

    echo "== removal asks too, and leaves the Pi as it was"
    bncd-setup --wifi 802.11s --yes
    radio_has 'type mesh point'
    refused apt-get purge --yes bncd
    bncd-setup --uninstall --yes
    apt-get purge --yes bncd
    eventually is_at_home
    power_save_is on
    is_purged
}

"$1"
