# In the guest: the namespace chain under real netem.
# shellcheck shell=bash
set -euo pipefail

python3 -m venv --without-pip /opt/venv
python3 "$(echo /usr/share/python-wheels/pip-*.whl)/pip" --python /opt/venv/bin/python \
    install --quiet --no-index --find-links /mnt/wheels bncd

PATH=/opt/venv/bin:$PATH DATAGRAMS_PER_SECOND=100 POLL_SECONDS=5 tools/deploy/check-namespaces.sh --netem
