#!/bin/bash
# usage: set-link.sh LINK WORD...        such as: set-link.sh 2 loss=30%,burst=2 delay 50ms rate 10mbit
#
# Changes both directions of one link of the running Compose chain. The channel is in bncd's
# spelling or in netem's words, and the delay and the rate are in netem's.
set -euo pipefail

[[ $# -ge 2 && $1 =~ ^[0-9]+$ ]] || { sed -n '2s/^# //p' "$0" >&2; exit 2; }
label=bncd.link$1
shift

ends=$(docker ps --filter "label=$label" --format "{{.ID}} {{.Label \"$label\"}}" \
    --filter "label=com.docker.compose.project=${COMPOSE_PROJECT_NAME:-bncd}")
[[ -n $ends ]] || { echo "set-link.sh: no running chain has a ${label#bncd.}" >&2; exit 1; }

while read -r container peer; do
    docker exec "$container" shape-link "$peer" "$@"
done <<<"$ends"
