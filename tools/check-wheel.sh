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

# Python has some thousands of references to None, so a node that drops one for each packet aborts in this time.
runner/bin/bncd demo --hops 2 --rate 10mbit --seconds 5
echo "A wheel built on $(builder/bin/python -V) works on $(runner/bin/python -V)."
