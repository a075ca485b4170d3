#!/bin/bash
# usage: check-wheel.sh NEWER_PYTHON [OLDER_PYTHON]        (default: python3.11)
#
# Builds the wheel against one Python's headers, and carries traffic with it on another.
set -euo pipefail

builder=${1:?usage: check-wheel.sh NEWER_PYTHON [OLDER_PYTHON]}
runner=${2:-python3.11}
repo=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export PIP_DISABLE_PIP_VERSION_CHECK=1

# A copy, so that no object file from another Python's build is reused.
mkdir "$scratch/source"
tar -C "$repo" --exclude '*.so' -c bncd pyproject.toml setup.py README.md | tar -C "$scratch/source" -x
"$builder" -m venv "$scratch/builder"
"$runner" -m venv "$scratch/runner"
cd "$scratch"
builder/bin/pip wheel --quiet --no-deps --wheel-dir wheels ./source
runner/bin/pip install --quiet --no-compile wheels/*.whl

# A node has some 25,000 references to None, so one that drops one at each wake-up aborts well within this time.
runner/bin/python - <<'PYTHON'
from bncd import Channel
from bncd.lab.live.carriers import Bncd
from bncd.lab.live.trial import Trial, run_trial
from bncd.lab.wire import WireModel

link = WireModel(Channel.parse("20%"), rate=2e6, delay=0.005)
outcome = run_trial(Trial(Bncd(), link, hops=2, load=0.6, seconds=45))
assert outcome.delivered and not outcome.damaged, outcome
PYTHON
echo "A wheel built on $(builder/bin/python -V) works on $(runner/bin/python -V)."
