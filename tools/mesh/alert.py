"""A real Prometheus watches a mesh through one member, with the shipped settings and alerts as they are.

It must find and scrape all three members, and raise BncdNodeDown for the one that is then killed, although
the member that it asks restarts meanwhile. It takes about four minutes, nearly all of them idle.
"""

import json
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlencode

from bncd.lab.machine import Machine
from tools.endpoints.site import Site

SETTINGS = Path(__file__).parents[2] / "deploy/prometheus/mesh.yml"
PORT, PATIENCE = 9090, 300
FAR = "süd 50%"  # a name that Prometheus has to escape


def start_mesh(site):
    """Only the gate's HTTP port is used, and only on its loopback."""
    gate, roof, far = (site.host(name, is_routed=False) for name in ("gate", "roof", "far"))
    site.cable(gate, roof)
    site.cable(roof, far)
    gate.node("--name=gate --discover=to-roof")
    roof.node("--name=roof --discover=to-gate,to-far --metrics=off")
    far.start(f"--name={FAR}", "--discover=to-roof", "--metrics=off")
    gate.logs("members now: 3")
    return gate, far


def start_prometheus(site, gate):
    prometheus = site.enter_context(Machine("prometheus", site.folder))
    prometheus.prefix, prometheus.holder, prometheus.http_port = gate.prefix, gate.holder, PORT
    flags = f"--storage.tsdb.path={site.folder}/data", f"--web.listen-address=127.0.0.1:{PORT}"
    prometheus.spawn("prometheus", f"--config.file={SETTINGS}", *flags)
    return prometheus


def await_series(prometheus, query, expected):
    """Waits until the query gives these values, by instance."""
    began, found = time.monotonic(), None
    while found != expected:
        if time.monotonic() > began + PATIENCE:
            raise SystemExit(f"{query} gives {found}, and not {expected}\n{prometheus.log}")
        time.sleep(3)
        with suppress(OSError):
            result = json.loads(prometheus.get(f"/api/v1/query?{urlencode({'query': query})}"))["data"][
                "result"
            ]
            found = {series["metric"]["instance"]: int(series["value"][1]) for series in result}
    print(f"after {time.monotonic() - began:3.0f} s, {query} gives {found}", flush=True)


def main():
    with Site() as site:
        gate, far = start_mesh(site)
        prometheus = start_prometheus(site, gate)
        await_series(prometheus, "bncd_mesh_neighbours", {"gate": 1, "roof": 2, FAR: 1})
        far.kill()
        gate.logs(f"{FAR} left")
        gate.kill()
        gate.node("--name=gate --discover=to-roof")
        await_series(prometheus, 'ALERTS{alertname="BncdNodeDown", alertstate="firing"}', {FAR: 1})
        await_series(prometheus, "up", {"gate": 1, "roof": 1, FAR: 0})


if __name__ == "__main__":
    main()
