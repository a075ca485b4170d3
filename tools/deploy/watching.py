"""What the checks of a running chain share. It runs in the guest too, so it needs only Python."""

import json
import os
import re
import sys
import time
import urllib.parse
import urllib.request

POLL_SECONDS = float(os.environ.get("POLL_SECONDS", 1))  # an emulated node takes long over each answer
SAMPLE = re.compile(r"^(\w+)(?:\{(.*)\})? (\S+)$", re.MULTILINE)

# The chain is always near at hand, whatever proxy the environment names.
direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(address, path):
    with direct.open(f"http://{address}{path}", timeout=30) as response:
        return response.read().decode()


def metric(address, name, **labels):
    """The values of a node's series that have this name and these labels."""
    return [
        float(value)
        for found, found_labels, value in SAMPLE.findall(fetch(address, "/metrics"))
        if found == name and all(f'{key}="{wanted}"' in found_labels for key, wanted in labels.items())
    ]


def ask_prometheus(address, route, **parameters):
    return json.loads(fetch(address, f"/api/v1/{route}?{urllib.parse.urlencode(parameters)}"))["data"]


def wait_until(complaints, seconds):
    """Polls `complaints` until it yields none, and exits with the last ones when time is up."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            found = list(complaints())
        except OSError as error:
            found = [str(error)]
        if not found:
            return
        if time.monotonic() > deadline:
            sys.exit("\n".join(found))
        time.sleep(POLL_SECONDS)
