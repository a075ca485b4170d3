#!/bin/bash
# usage: netns-chain.sh [--hops N] [COMMAND [ARGUMENT]...]
#
# Runs a lossy chain in network namespaces, with traffic through it, until Ctrl-C or until COMMAND ends.
# It all lives in private network, mount and process namespaces, so the kernel cleans up however it ends.
#
# LINKS, LINK1, LINK2 ..., RATE and DATAGRAMS_PER_SECOND are as for the Compose chain, and the nodes
# read any BNCD_* variable. COMMAND runs beside the chain. It can call `set-link N WORD...`, reach each
# node by name (http://relay1:4257/), and read the sink's reports and the nodes' logs in /run/chain.
set -euo pipefail

script=$(readlink -f "$0")
PATH=${script%/*}/lab:$PATH:/usr/sbin:/sbin
state=/run/chain
default_channel="loss gemodel 2% 20% 90% 1% delay 5ms rate 10mbit"

fail() { echo "netns-chain.sh: $*" >&2; exit 2; }

# Link n joins node n - 1, at address 2, to node n, at address 3.
set_link() {
    local link=${1-}
    [[ $link =~ ^[1-9][0-9]*$ && -e /run/netns/node$link ]] || fail "the chain has no link '$link'"
    ip netns exec "node$((link - 1))" shape-link "10.242.$link.3" "${@:2}"
    ip netns exec "node$link" shape-link "10.242.$link.2" "${@:2}" >/dev/null
}

# plug NAMESPACE DEVICE ADDRESS
plug() {
    ip -netns "$1" address add "$3" dev "$2"
    ip -netns "$1" link set "$2" up
}

# Each node also joins a clean network, for the applications and for whoever watches.
build_network() {
    mount -t tmpfs chain /run
    mkdir -p $state/bin
    echo '127.0.0.1 localhost' >$state/hosts
    ip link set lo up
    ip link add name clean up type bridge
    ip address add 10.242.0.254/24 dev clean

    local n channel
    for n in "${!names[@]}"; do
        ip netns add "node$n"
        ip -netns "node$n" link set lo up
        ip link add name "port$n" master clean up type veth peer name clean netns "node$n"
        plug "node$n" clean "10.242.0.$((n + 1))/24"
        echo "10.242.0.$((n + 1)) ${names[n]}" >>$state/hosts
        ((n > 0)) || continue

        ip link add name next netns "node$((n - 1))" type veth peer name previous netns "node$n"
        plug "node$((n - 1))" next "10.242.$n.2/29"
        plug "node$n" previous "10.242.$n.3/29"
        echo "10.242.$n.3 ${names[n]}" >"$state/node$((n - 1)).hosts"
        channel=LINK$n
        set_link "$n" "${!channel:-${LINKS:-$default_channel}}"
    done
    mount --bind $state/hosts /etc/hosts
}

# `ip netns exec` gives the node mounts of its own, so only there does a name lead over the lossy link.
start_node() {
    local n=$1
    shift
    touch "$state/node$n.hosts"
    # shellcheck disable=SC2016
    ip netns exec "node$n" sh -c 'mount --bind "$0" /etc/hosts && exec "$@"' "$state/node$n.hosts" \
        bncd run --key-file $state/key --rate "${RATE:-auto}" --metrics 0.0.0.0:4257 "$@" \
        >"$state/${names[n]}.log" 2>&1 &
    pids[n]=$!
}

start_nodes() {
    (umask 077 && bncd keygen >$state/key)
    local n
    start_node 0 --app-listen 0.0.0.0:5000 --next "${names[1]}"
    for ((n = 1; n < hops; n++)); do start_node "$n" --next "${names[n + 1]}"; done
    start_node "$hops" --app-target 10.242.0.254:5001

    for n in "${!names[@]}"; do
        until BNCD_METRICS=${names[n]}:4257 "${script%/*}/healthcheck.sh" 2>/dev/null; do
            if ! kill -0 "${pids[n]}" 2>/dev/null || ((SECONDS > 300)); then
                fail "${names[n]} did not start: $(cat "$state/${names[n]}.log")"
            fi
            sleep 0.2
        done
    done
}

if [[ ${0##*/} == set-link ]]; then
    set_link "$@"
    exit
fi

hops=3
case ${1-} in
-h | --help) sed -n '2,/^set /s/^# \?//p' "$script"; exit ;;
--hops) hops=${2-}; shift $(($# > 1 ? 2 : 1)) ;;
-*) fail "unknown option $1" ;;
esac
[[ $hops =~ ^[1-9][0-9]?$ && $hops -le 32 ]] || fail "a chain has 1 to 32 hops"

if [[ ${CHAIN_HOLDER-} != "$script" || $$ != 1 ]]; then
    for program in bncd ip tc python3 setpriv unshare; do
        command -v $program >/dev/null || fail "$program is not on PATH"
    done
    privilege=()
    ((EUID == 0)) || privilege=(--map-root-user)
    # unshare ignores SIGTERM, so this shell stays to be signalled, and takes unshare with it when it goes.
    CHAIN_HOLDER=$script setpriv --pdeathsig KILL \
        unshare "${privilege[@]}" --net --pid --mount-proc --kill-child "$script" --hops "$hops" "$@"
    exit
fi

trap 'exit 130' INT
names=(source)
for ((n = 1; n < hops; n++)); do names+=("relay$n"); done
names+=(destination)

build_network
ln -s "$script" $state/bin/set-link
PATH=$state/bin:$PATH
traffic.py sink 10.242.0.254:5001 --interval 1 >$state/sink.log &
start_nodes
traffic.py source source:5000 --await-path source:4257 --per-second "${DATAGRAMS_PER_SECOND:-300}" &

follow_logs() {
    local log
    for log in "$state"/*.log; do
        tail --lines +1 --follow "$log" | sed --unbuffered "s/^/$(basename "$log" .log): /" &
    done
    wait
}

if (($#)); then "$@"; else follow_logs; fi
