#!/bin/bash
# usage: check-dashboard.sh
#
# Has a real Prometheus scrape a live chain of the bncd on PATH, then lints each node's metrics and runs
# every query of the dashboard.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/common.sh"
need prometheus promtool curl

if [[ ${1-} != --inside ]]; then
    "$repo/deploy/netns-chain.sh" --hops 2 "$0" --inside
    exit
fi

cp "$repo"/deploy/prometheus/*.yml "$scratch"
echo '- targets: ["source:4257", "relay1:4257", "destination:4257"]' >"$scratch/nodes.yml"
prometheus --config.file "$scratch/prometheus.yml" --storage.tsdb.path /run/chain/prometheus \
    --web.listen-address 127.0.0.1:9090 --log.level error &

"$tools/verify_dashboard.py" 127.0.0.1:9090 --nodes 3
for node in source relay1 destination; do
    curl --silent --show-error --fail --noproxy '*' "http://$node:4257/metrics" | promtool check metrics
done
echo "promtool finds no fault in the metrics."
