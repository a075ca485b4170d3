# In the guest: one experiment in containers, then the same in namespaces.
# shellcheck shell=bash
set -Eeuo pipefail
trap 'echo "line $LINENO failed: $BASH_COMMAND"; tail -n 15 /root/*/logs/*' ERR

cp -r /mnt/source /root/source
cd /root/source

install -D /mnt/docker-compose /usr/local/lib/docker/cli-plugins/docker-compose
systemctl start docker
docker load --quiet --input /mnt/images.tar
# The guest has no network to build with.
echo "FROM localhost/bncd-lab AS lab" >Dockerfile

echo "== in containers"
deploy/experiment.sh --docker tools/deploy/experiment.toml /root/containers
cat /root/containers/seconds.csv
tools/deploy/verify_experiment.py /root/containers

echo "== nothing is left, after a faulty file either"
echo 'duration = "soon"' >/root/faulty.toml
if deploy/experiment.sh --docker /root/faulty.toml /root/faulty; then exit 1; fi
[[ ! -e /root/faulty ]]
[[ -z $(docker ps --all --quiet)$(docker volume ls --quiet)$(docker network ls --quiet --filter name=bncd) ]]

python3 -m venv --without-pip /opt/venv
python3 "$(echo /usr/share/python-wheels/pip-*.whl)/pip" --python /opt/venv/bin/python \
    install --quiet --no-index --find-links /mnt/wheels bncd

echo "== set-link gives netem a channel in bncd's spelling, and refuses an empty one"
PATH=/opt/venv/bin:$PATH DATAGRAMS_PER_SECOND=0 deploy/netns-chain.sh --hops 1 sh -exc '
    set-link 1 loss=20%,burst=4 delay 5ms reorder 1%
    if set-link 1 ""; then exit 1; fi
    ip netns exec node1 tc qdisc show | grep "gemodel p 6.25% r 25%"'

echo "== in namespaces"
PATH=/opt/venv/bin:$PATH deploy/experiment.sh tools/deploy/experiment.toml /root/namespaces
cat /root/namespaces/seconds.csv
tools/deploy/verify_experiment.py /root/namespaces
