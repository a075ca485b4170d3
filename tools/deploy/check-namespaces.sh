#!/bin/bash
# usage: check-namespaces.sh [--guest]
#
# Checks one link against its model, and then runs deploy/netns-chain.sh and checks what arrives and what the
# nodes estimate: on this kernel with the bncd on PATH, or under QEMU on Debian's kernel, which has netem.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/common.sh"

if [[ ${1-} == --guest ]]; then
    source "$tools/guest.sh"
    share_wheels
    run_in_guest namespaces
    exit
fi

programs=$(dirname "$(readlink -f "$(command -v bncd)")")
"$programs/python" "$tools/verify_link.py"

set -a
source "$tools/channels.env"
DATAGRAMS_PER_SECOND=${DATAGRAMS_PER_SECOND:-350}
set +a
"$repo/deploy/netns-chain.sh" "$tools/verify_chain.py" source:4257 relay1:4257 relay2:4257 \
    --sink-log "tail -n 1 /run/chain/sink.log" --set-link set-link "$@"
