#!/bin/bash
# usage: check-dashboard.sh
#
# Has a real Prometheus scrape a live chain and a small mesh of the bncd on PATH, then lints each node's
# metrics and runs every query of the dashboard.
# shellcheck source-path=SCRIPTDIR
source "$(dirname "$0")/common.sh"
need prometheus promtool curl

if [[ ${1-} != --inside ]]; then
    "$repo/deploy/netns-chain.sh" --hops 2 "$0" --inside
    exit
fi

# In the chain's own namespaces, so these ports are free and the processes end with it.
bncd run --insecure --name east --listen 127.0.0.1:4001 --metrics 127.0.0.1:4101 2>/dev/null &
bncd run --insecure --name west --listen 127.0.0.1:4002 --metrics 127.0.0.1:4102 --peer 127.0.0.1:4001 2>/dev/null &

folder=/run/chain/prometheus
cp -r "$repo/deploy/prometheus" $folder
echo '- targets: ["source:4257", "relay1:4257", "destination:4257", "127.0.0.1:4101", "127.0.0.1:4102"]' >$folder/nodes.yml
prometheus --config.file $folder/prometheus.yml --storage.tsdb.path $folder/data \
    --web.listen-address 127.0.0.1:9090 --log.level error &

"$tools/verify_dashboard.py" 127.0.0.1:9090 --nodes 5 --mesh

# The linter takes the model's parameter b for "bytes". Any other remark is a fault.
known="bncd_link_ge_b metric names should not contain abbreviated units"
for node in source relay1 destination; do
    curl --silent --show-error --fail --noproxy '*' --output "$scratch/metrics" "http://$node:4257/metrics"
    remarks=$(promtool check metrics <"$scratch/metrics" 2>&1) || [[ $remarks == "$known" ]] || fail "$remarks"
done
echo "promtool objects to nothing but the name bncd_link_ge_b."
