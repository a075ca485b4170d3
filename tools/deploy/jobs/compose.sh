# In the guest: the image by itself, then the Compose chain without Grafana.
# shellcheck shell=bash
set -Eeuo pipefail
trap 'echo "line $LINENO failed: $BASH_COMMAND"' ERR

install -D /mnt/docker-compose /usr/local/lib/docker/cli-plugins/docker-compose
systemctl start docker
docker load --quiet --input /mnt/images.tar

echo "== the image is not root, has no compiler, turns healthy and stops cleanly"
docker run --rm --entrypoint sh localhost/bncd -c '[ "$(id -u)" != 0 ] && ! command -v cc && ! command -v gcc'
docker run --rm --user 0 --volume /root:/here localhost/bncd keygen /here/key
chown 1000 /root/key
docker run --detach --name alone --user 1000 --read-only --cap-drop ALL --volume /root/key:/key:ro \
    localhost/bncd run --key-file /key --app-target 127.0.0.1:5001 >/dev/null
healthy() { [[ $(docker inspect --format '{{.State.Health.Status}}' "$1") == healthy ]]; }
for _ in {1..60}; do healthy alone || sleep 2; done
healthy alone
docker stop alone >/dev/null
[[ $(docker inspect --format '{{.State.ExitCode}}' alone) == 0 ]]

echo "== with the rights that the docs name, it makes a TUN interface"
docker run --detach --name tun --user 0 --cap-add NET_ADMIN --device /dev/net/tun --volume /root/key:/key:ro \
    localhost/bncd run --key-file /key --tun bncd0 --tun-address 10.99.0.2/24 >/dev/null
for _ in {1..60}; do healthy tun || sleep 2; done
docker exec tun grep -q ^bncd0 /proc/net/route
docker stop tun >/dev/null

echo "== the chain"
cp -r /mnt/source /root/source
cd /root/source/deploy
set -a
# shellcheck source-path=SCRIPTDIR source=../channels.env
source ../tools/deploy/channels.env
set +a
export DATAGRAMS_PER_SECOND=100 POLL_SECONDS=5
export PROMETHEUS_IMAGE=localhost/bncd-prometheus COMPOSE_PROGRESS=quiet
echo "BNCD_LATENCY=$BNCD_LATENCY" >nodes.env
# The guest has no network to build with, but Compose should still have to build before it starts anything.
echo "FROM localhost/bncd-lab AS lab" >../Dockerfile
trap 'echo "line $LINENO failed: $BASH_COMMAND"; docker compose logs --no-color --tail 15' ERR
docker compose up --build --detach traffic source relay1 relay2 destination sink prometheus

../tools/deploy/verify_chain.py 127.0.0.1:{4300,4301,4302} --netem \
    --sink-log "docker logs --tail 1 bncd-sink-1" --set-link ./set-link.sh
../tools/deploy/verify_dashboard.py 127.0.0.1:9090 --nodes 4

echo "== the nodes are healthy and have given up root"
for node in source relay1 relay2 destination; do
    healthy "bncd-$node-1"
    status=$(docker exec "bncd-$node-1" cat /proc/1/status)
    grep -qP '^Uid:\t4256\t' <<<"$status"
    grep -qP '^CapPrm:\t0+$' <<<"$status"
done

docker compose down --volumes
[[ -z $(docker ps --quiet) ]]
