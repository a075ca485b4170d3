# In the guest: the life of the service, from install to purge.
# shellcheck shell=bash
set -Eeuo pipefail
trap 'echo "line $LINENO failed: $BASH_COMMAND"; journalctl --no-pager --lines 30 --unit bncd' ERR

install_bncd() { deploy/pi/install.sh --wheels /mnt/wheels "$@"; }
property() { systemctl show --value --property "$1" bncd; }
metric_is() { [[ $(curl --silent 127.0.0.1:4257/metrics) == *"$1"* ]]; }
refused() { ! "$@"; }
eventually() {
    for _ in {1..120}; do "$@" && return; sleep 1; done
    return 1
}
replaced() { [[ $(property MainPID) != "$1" && $(property ActiveState) == active ]]; }

echo "== install: ready means listening"
install_bncd --settings deploy/pi/destination.toml
deploy/healthcheck.sh
systemctl is-enabled --quiet bncd
[[ $(ps -o user= "$(property MainPID)") == bncd ]]
metric_is process_cpu_seconds_total
bncd status
(($(</proc/sys/net/core/rmem_max) >= 4194304 && $(</proc/sys/net/core/wmem_max) >= 4194304))
refused journalctl --unit bncd --grep 'socket buffers' --quiet

echo "== a file reaches the inbox"
head -c 200000 /dev/urandom >/root/photo
bncd send /root/photo --next 127.0.0.1 --key-file /etc/bncd/key
cmp /root/photo /var/lib/bncd/inbox/photo

echo "== reload takes good settings and refuses bad ones, in the same process"
pid=$(property MainPID)
sed -i '1i rate = "3mbit"' /etc/bncd/bncd.toml
systemctl reload bncd
eventually metric_is 'bncd_reloads_total{result="ok"} 1'
sed -i 's/3mbit/fast/' /etc/bncd/bncd.toml
refused systemctl reload bncd
sed -i 's/fast/3mbit/' /etc/bncd/bncd.toml
[[ $(property MainPID) == "$pid" && $(property NRestarts) == 0 ]]

echo "== a crashed node is restarted, and so is a hung one"
kill -KILL "$pid"
eventually replaced "$pid"
pid=$(property MainPID)
kill -STOP "$pid"
eventually replaced "$pid"
journalctl --unit bncd --grep 'Watchdog timeout' --quiet

echo "== an upgrade with bad settings changes nothing"
pid=$(property MainPID)
before=$(cat /etc/bncd/* && ls /opt/bncd)
echo 'rate = "fast"' >/root/bad.toml
refused install_bncd --settings /root/bad.toml
[[ $(cat /etc/bncd/* && ls /opt/bncd) == "$before" && $(property MainPID) == "$pid" ]]

echo "== an upgrade keeps the key and the settings, and --tun allows an interface"
printf '[tunnels.ip]\ntun = "bncd0"\ntun_address = "10.99.0.2/24"\n' >>/etc/bncd/bncd.toml
before=$(cat /etc/bncd/*)
old_release=$(readlink /opt/bncd/current)
install_bncd --tun
[[ $(cat /etc/bncd/*) == "$before" && ! -e $old_release ]]
[[ $(ip address show bncd0) == *10.99.0.2/24* ]]
systemd-analyze security --threshold=30 --no-pager bncd | tail -n 1

echo "== it stops cleanly; uninstall keeps the key, and purge leaves nothing"
systemctl stop bncd
[[ $(property Result) == success ]]
deploy/pi/install.sh --uninstall
[[ -e /etc/bncd/key && ! -e /opt/bncd && ! -L /usr/local/bin/bncd ]]
deploy/pi/install.sh --uninstall --purge
[[ -z $(find /etc /opt /usr/local /var/lib -name '*bncd*') ]]
refused getent passwd bncd
