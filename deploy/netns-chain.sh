#!/bin/bash
# usage: netns-chain.sh [--hops N] [--logs FOLDER] [COMMAND [ARGUMENT]...]
#
# Runs a lossy chain in network namespaces, with traffic through it, until Ctrl-C or until COMMAND ends.
# It all lives in private network, mount and process namespaces, so the kernel cleans up however it ends.
#
# LINKS, LINK1, LINK2 ..., RATE and DATAGRAMS_PER_SECOND are as for the Compose chain, and the nodes
# read any BNCD_* variable. COMMAND runs beside the chain. It can call `set-link N WORD...`, reach each
# node by name (http://relay1:4257/), and read the sink's reports and the nodes' logs in /run/chain.
# --logs keeps those in FOLDER too. For traffic of your own, set APP_TARGET=127.0.0.1:PORT, and have
# COMMAND listen there and send to source:5000.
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
add_network() {
    local n=$1
    ip netns add "node$n"
    ip -netns "node$n" link set lo up
    ip link add name "port$n" master clean up type veth peer name clean netns "node$n"
    plug "node$n" clean "10.242.0.$((n + 1))/24"
    echo "10.242.0.$((n + 1)) ${names[n]}" >>$state/hosts
}

# The destination shares COMMAND's network, so that it can deliver to a receiver on the loopback.
share_network() {
    local n=$1
    ip netns attach "node$n" $$
    echo "10.242.0.254 ${names[n]}" >>$state/hosts
    cp $state/hosts "$state/node$n.hosts"
}

check_target() {
    local host=${APP_TARGET%:*} address
    read -r address _ < <(getent hosts "${host//[][]/}") || address=${host//[][]/}
    [[ $(ip route get "$address" 2>/dev/null) == local* ]] ||
        fail "APP_TARGET=$APP_TARGET is not beside the chain, which cannot reach the host or its networks;" \
            "use 127.0.0.1:PORT, and start the receiver from COMMAND"
}

# This shell keeps the folder open, since the new /run may hide its path.
keep_logs() {
    local name
    for name in sink "${names[@]}"; do ln -s "/proc/$$/fd/$kept/$name.log" "$state/$name.log"; done
}

build_network() {
    mount -t tmpfs chain /run
    mkdir -p $state/bin
    printf '%s\n' '127.0.0.1 localhost' '10.242.0.254 sink' >$state/hosts
    ip link set lo up
    ip link add name clean up type bridge
    ip address add 10.242.0.254/24 dev clean

    local n channel
    for n in "${!names[@]}"; do
        if [[ $n == "$hops" && -n ${APP_TARGET-} ]]; then share_network "$n"; else add_network "$n"; fi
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
    bncd keygen $state/key
    local n
    start_node 0 --app-listen 0.0.0.0:5000 --next "${names[1]}"
    for ((n = 1; n < hops; n++)); do start_node "$n" --next "${names[n + 1]}"; done
    start_node "$hops" --app-target "${APP_TARGET:-10.242.0.254:5001}"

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
logs=
while [[ ${1-} == -* ]]; do
    case $1 in
    -h | --help) sed -n '2,/^set /s/^# \?//p' "$script"; exit ;;
    --hops) hops=${2-} ;;
    --logs) logs=${2-}; [[ -n $logs ]] || fail "--logs takes a folder" ;;
    *) fail "unknown option $1" ;;
    esac
    shift $(($# > 1 ? 2 : 1))
done
[[ $hops =~ ^[1-9][0-9]?$ && $hops -le 32 ]] || fail "a chain has 1 to 32 hops"

if [[ ${CHAIN_HOLDER-} != "$script" || $$ != 1 ]]; then
    for program in bncd ip tc python3 setpriv unshare; do
        command -v $program >/dev/null || fail "$program is not on PATH"
    done
    privilege=()
    ((EUID == 0)) || privilege=(--map-root-user)
    # unshare ignores SIGTERM, so this shell stays to be signalled, and takes unshare with it when it goes.
    CHAIN_HOLDER=$script setpriv --pdeathsig KILL \
        unshare "${privilege[@]}" --net --pid --mount-proc --kill-child \
        "$script" --hops "$hops" ${logs:+--logs "$logs"} "$@"
    exit
fi

trap 'exit 130' INT
names=(source)
for ((n = 1; n < hops; n++)); do names+=("relay$n"); done
names+=(destination)

if [[ -n $logs ]]; then
    mkdir -p -- "$logs"
    exec {kept}<"$logs"
fi
build_network
[[ -z $logs ]] || keep_logs
[[ -z ${APP_TARGET-} ]] || check_target
ln -s "$script" $state/bin/set-link
PATH=$state/bin:$PATH
pace=${DATAGRAMS_PER_SECOND:-300}
case ${APP_TARGET:-sink:5001} in
sink:5001) traffic.py sink 10.242.0.254:5001 --interval 1 >$state/sink.log & ;;
*)
    pace=${DATAGRAMS_PER_SECOND:-0}
    echo "send to source:5000, and receive on $APP_TARGET" | tee $state/sink.log
    ;;
esac
start_nodes
traffic.py source source:5000 --await-path source:4257 --per-second "$pace" &

follow_logs() {
    local log
    for log in "$state"/*.log; do
        tail --lines +1 --follow "$log" | sed --unbuffered "s/^/$(basename "$log" .log): /" &
    done
    wait
}

if (($#)); then "$@"; else follow_logs; fi
