# In the guest: the life of the service, from an install of 0.2.0 through upgrades to the purge.
# shellcheck shell=bash source-path=SCRIPTDIR
source "$(dirname "$0")/installing.sh"

property() { systemctl show --value --property "$1" bncd; }
metric_is() { [[ $(curl --silent 127.0.0.1:4257/metrics) == *"$1"* ]]; }
replaced() { [[ $(property MainPID) != "$1" && $(property ActiveState) == active ]]; }

running() { readlink /opt/bncd/current; }
state() { running && cat /etc/bncd/* /etc/systemd/system/bncd.service && ls -d /opt/bncd/*/; }
linked() { [[ $(curl --silent 127.0.0.1:4257/metrics) =~ bncd_link_up\{peer=\"caller-[0-9]+\"\}\ 1 ]]; }

# Under emulation, filling an environment takes minutes. That of 0.2.0 borrows pip and the dependencies instead.
cat >/usr/local/bin/python3 <<'SHIM'
#!/bin/bash -e
[[ $1 == -m && $2 == venv ]] || exec /usr/bin/python3 "$@"
/usr/bin/python3 -m venv --without-pip "$3"
echo /mnt/site >"$(echo "$3"/lib/*/site-packages)/borrowed.pth"
printf '#!/bin/sh\nexec %s -m pip "$@"\n' "$3/bin/python" >"$3/bin/pip"
chmod +x "$3/bin/pip"
SHIM
chmod +x /usr/local/bin/python3

echo "== 0.2.0 is installed by its own installer, and a neighbour of that release calls in"
/mnt/old/deploy/pi/install.sh --wheels /mnt/old/wheels --settings /mnt/old/deploy/pi/destination.toml
rm /usr/local/bin/python3
echo received >/var/lib/bncd/inbox/earlier
old=$(running) old_state=$(cat /etc/bncd/* /etc/systemd/system/bncd.service)
cp /etc/bncd/key /root/key
start_neighbour() {
    systemd-run --quiet --collect --unit neighbour "$1/bin/bncd" run --key-file /root/key --listen :4300 \
        --metrics off --app-listen 127.0.0.1:5000 --next 127.0.0.1
}
start_neighbour "$old"
eventually linked

echo "== the package leaves that node running"
pid=$(property MainPID)
apt_install /mnt/bncd_*.deb
[[ $(running) == "$old" && $(property MainPID) == "$pid" ]]

echo "== a plain change to the package loses that neighbour and goes back, and the log says why"
refused bncd-setup --wait 10
[[ $(running) == "$old" ]]
journalctl --unit bncd --grep 'runs an earlier release' --quiet
eventually linked

echo "== with --revert-after it stays without its links, and goes back when nobody keeps it"
bncd-setup --revert-after 25
[[ $(running) != "$old" ]]
systemctl is-enabled --quiet bncd-revert.timer
eventually test ! -e /etc/systemd/system/bncd-revert.timer
[[ $(running) == "$old" && $(cat /etc/bncd/* /etc/systemd/system/bncd.service) == "$old_state" ]]
eventually linked
eventually flock --nonblock /opt/bncd true

echo "== once the neighbour is upgraded too, --keep makes it final; the key, the settings and the old release stay"
bncd-setup --revert-after 600
new=$(running)
refused bncd-setup
systemctl stop neighbour
start_neighbour "$new"
eventually linked
bncd-setup --keep
refused systemctl is-active --quiet bncd-revert.timer
state_header=$(grep '^bncd state ' /var/lib/bncd/daemon/state)
[[ $new != "$old" && $(readlink /opt/bncd/previous) == "$old" ]]
cmp /root/key /etc/bncd/key
grep -qx received /var/lib/bncd/inbox/earlier
cmp /mnt/old/deploy/pi/destination.toml /etc/bncd/bncd.toml
linked
deploy/healthcheck.sh
systemctl is-enabled --quiet bncd
[[ $(ps -o user= "$(property MainPID)") == bncd ]]
metric_is process_cpu_seconds_total
bncd status
(($(</proc/sys/net/core/rmem_max) >= 4194304 && $(</proc/sys/net/core/wmem_max) >= 4194304))
refused journalctl --unit bncd --grep 'socket buffers' --quiet

echo "== --rollback brings back 0.2.0 with its own settings and unit, and a second one undoes that"
sed -i '1i keepalive = "2s"' /etc/bncd/bncd.toml
bncd-setup --rollback --wait 0
[[ $(running) == "$old" && $(cat /etc/bncd/* /etc/systemd/system/bncd.service) == "$old_state" ]]
bncd-setup --rollback
[[ $(running) == "$new" ]]
grep -q keepalive /etc/bncd/bncd.toml
grep -qx "$state_header" /var/lib/bncd/daemon/state
eventually linked
if [[ ${1-} == upgrade ]]; then exit; fi

echo "== a package that does not start fails once, and the node goes back although dpkg has deleted its files"
before=$(state)
refused apt_install /mnt/broken.deb
[[ $(state) == "$before" ]]
eventually linked
pid=$(property MainPID)
dpkg --configure --pending
[[ $(property MainPID) == "$pid" ]]

echo "== apt upgrades the node to a sound one under watch, and keeps the release that it had for a rollback"
apt_install /mnt/later.deb
[[ $(running) != "$new" && $(readlink /opt/bncd/previous) == "$new" && ! -e $old ]]
linked
bncd-setup --rollback
[[ $(running) == "$new" ]]
linked
grep -qx "$state_header" /var/lib/bncd/daemon/state

echo "== a key that would cut the node off is refused, and settings with which the links do not return go back"
before=$(state)
bncd keygen /root/other-key
refused bncd-setup --key /root/other-key --wait 3
[[ $(state) == "$before" ]]
sed '1i listen = ":4999"' /etc/bncd/bncd.toml >/root/deaf.toml
refused bncd-setup --settings /root/deaf.toml --wait 3
[[ $(state) == "$before" ]]
eventually linked
systemctl stop neighbour

echo "== a folder reaches the inbox"
mkdir -p /root/photos/new
head -c 200000 /dev/urandom >/root/photos/new/large
echo small | tee /root/photos/{one,two}
bncd send /root/photos --next 127.0.0.1 --key-file /etc/bncd/key
diff -r /root/photos /var/lib/bncd/inbox/photos

echo "== reload takes good settings and refuses bad ones, in the same process"
pid=$(property MainPID)
sed -i 's/"2s"/"3s"/' /etc/bncd/bncd.toml
systemctl reload bncd
eventually metric_is 'bncd_reloads_total{result="ok"} 1'
sed -i 's/"3s"/"often"/' /etc/bncd/bncd.toml
refused systemctl reload bncd
sed -i 's/"often"/"3s"/' /etc/bncd/bncd.toml
[[ $(property MainPID) == "$pid" && $(property NRestarts) == 0 ]]

echo "== the sandbox's read-only view does not excuse a key that every user may read"
chmod o+r /etc/bncd/key
refused systemctl reload bncd
chmod o-r /etc/bncd/key

echo "== a crashed node is restarted, and so is a hung one"
kill -KILL "$pid"
eventually replaced "$pid"
pid=$(property MainPID)
kill -STOP "$pid"
eventually replaced "$pid"
journalctl --unit bncd --grep 'Watchdog timeout' --quiet

echo "== one line makes a mesh node, which finds a neighbour from inside its sandbox"
ip netns add far
ip link add radio type veth peer radio netns far
ip link set radio up
ip -n far link set radio up
ip -n far link set lo up
cp /etc/hosts /root/hosts
bncd-setup --discover radio --tun-address 10.9.0.7/24 --name shed
[[ $(readlink /opt/bncd/previous) == "$new" ]]
[[ $(ip address show bncd0) == *10.9.0.7/24* ]]
systemd-run --quiet --unit neighbour ip netns exec far bncd run --key-file /root/key --metrics off \
    --name gate --discover radio --tun bncd0 --tun-address 10.9.0.8/24 --tcp split --state-dir /root/gate
eventually metric_is 'bncd_mesh_members 2'
(($(</proc/sys/net/ipv4/conf/bncd0/send_redirects) == 0))

echo "== it keeps that neighbour's name in /etc/hosts, which the group bncd cannot write"
eventually ping -q -c 1 -W 1 gate.bncd
refused runuser -u nobody -g bncd -- test -w /etc/hosts

echo "== it splits TCP from inside its sandbox, for a client and for a server on its host"
sed -i '1i tcp = "split"' /etc/bncd/bncd.toml
systemctl restart bncd
serve=(python3 -m http.server --directory /root/photos/new)
systemd-run --quiet --unit near-web "${serve[@]}" --bind 10.9.0.7
systemd-run --quiet --unit far-web ip netns exec far "${serve[@]}" --bind 10.9.0.8
eventually ping -q -c 1 -W 1 gate.bncd
eventually curl --silent --fail --output /root/fetched gate.bncd:8000/large
eventually ip netns exec far curl --silent --fail --output /root/served 10.9.0.7:8000/large
cmp /root/photos/new/large /root/fetched
cmp /root/photos/new/large /root/served
eventually metric_is 'outcome="finished",tunnel="default"} 2'
systemctl stop near-web far-web neighbour

echo "== the names follow the mesh even after an editor has replaced the file"
sed -i '1s/$//' /etc/hosts
systemd-run --quiet --unit neighbour ip netns exec far bncd run --key-file /root/key --metrics off \
    --name barn --discover radio --tun bncd0 --tun-address 10.9.0.9/24 --state-dir /root/barn
eventually grep -q barn.bncd /etc/hosts
systemctl stop neighbour

echo "== its routes are put back, and nothing leaves beside them after a crash"
ip address add 192.0.2.2/24 dev radio
ip route add default via 192.0.2.1
sed -i '1i route = "0.0.0.0/0"' /etc/bncd/bncd.toml
systemctl reload bncd
is_tunnelled() { [[ $(ip route get 198.51.100.1) == *bncd0* ]]; }
eventually is_tunnelled
ip rule delete priority 32702
eventually is_tunnelled
pid=$(property MainPID)
kill -KILL "$pid"
eventually refused ip link show bncd0
refused ip route get 198.51.100.1
eventually replaced "$pid"
is_tunnelled
systemd-analyze security --threshold=30 --no-pager bncd | tail -n 1

echo "== it stops cleanly; removal keeps the key, and purge leaves nothing"
systemctl stop bncd
[[ $(property Result) == success && $(ip route get 198.51.100.1) == *radio* ]]
cmp /etc/hosts /root/hosts
[[ $(stat --format '%U:%G %a' /etc/hosts) == 'root:root 644' ]]
systemctl start bncd
apt-get remove --yes --quiet=2 bncd
refused systemctl is-active --quiet bncd
[[ -e /etc/bncd/key && ! -e /opt/bncd && ! -L /usr/local/bin/bncd ]]
apt-get purge --yes --quiet=2 bncd
is_purged
refused grep bncd /etc/{passwd,group,hosts}
