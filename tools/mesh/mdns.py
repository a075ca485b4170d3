"""Real Avahi on three members in a row, each in a namespace. Exits with 1 unless the ends find each other.

    python -m tools.mesh.mdns [--as-installed]

It needs avahi-daemon, avahi-utils and dbus. Avahi has its installed settings, and the line that
docs/traffic.md adds. The hosts' cables have no multicast flag, so all answers come through the mesh.
"""

from __future__ import annotations

import json
import sys
import time
from pathlib import Path

import click

from bncd.lab.machine import wait_until
from tools.endpoints.site import Site, obstacle

NUMBERS = {"gate": 1, "roof": 2, "shed": 3}
SETTINGS = Path("/etc/avahi/avahi-daemon.conf")
QUIET_SECONDS = 5
BUS = """<busconfig><listen>unix:path=/run/dbus/system_bus_socket</listen><policy context="default">
<allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>"""


def start_avahi(host, *, as_installed):
    """Root is the only user in the namespace, so it stands in for Avahi's, and has a bus of its own."""
    added = f"host-name={host.name}\n" + "allow-point-to-point=yes\n" * (not as_installed)
    settings = SETTINGS.read_text().replace("[server]\n", "[server]\n" + added)
    (host.folder / f"{host.name}.conf").write_text(settings)
    (host.folder / "bus.conf").write_text(BUS)
    for name, rest in ("passwd", "0:0::/:"), ("group", "0:"):
        (host.folder / name).write_text(f"root:x:{rest}\navahi:x:{rest}\n")
        host.sh(f"mount --bind {name} /etc/{name}")
    host.sh("mount -t tmpfs own /run; mkdir /run/dbus")
    host.environment.pop("DBUS_SYSTEM_BUS_ADDRESS", None)
    host.spawn("dbus-daemon", "--config-file=bus.conf")
    wait_until(lambda: not host.run("test", "-S", "/run/dbus/system_bus_socket").returncode, "the bus")
    file = host.folder / f"{host.name}.conf"
    host.spawn("avahi-daemon", "--no-drop-root", "--no-chroot", "--no-rlimits", f"--file={file}")
    host.logs("Server startup complete")


def accepted(site):
    """The messages that the members have sent."""
    return sum(host.status["tunnels"][0]["accepted"] for host in site.hosts.values())


def is_quiet(site):
    before = accepted(site)
    time.sleep(QUIET_SECONDS)
    return accepted(site) == before


@click.command(help=__doc__)
@click.option("--as-installed", is_flag=True, help="Leave that line out, and see Avahi ignore the interface.")
def main(as_installed):
    if problem := obstacle("ping", "avahi-daemon", "avahi-browse", "dbus-daemon"):
        raise click.ClickException(problem)
    with Site() as site:
        gate, roof, shed = (site.host(name) for name in NUMBERS)
        for name, number in NUMBERS.items():
            peer = "" if name == "roof" else f"--peer={roof.ipv4}"
            site.hosts[name].sh("ip link set wlan0 multicast off")
            site.hosts[name].node(
                f"--name={name} {peer} --tun=bncd0 --tun-address=10.9.0.{number}/24,fd09::{number}/64"
            )
        gate.reaches("10.9.0.3")
        for host in gate, roof, shed:
            start_avahi(host, as_installed=as_installed)
        shed.spawn("avahi-publish", "--service", "Shed camera", "_rtsp._tcp", "554")
        shed.logs("Established under name")

        services = gate.output("avahi-browse", "--terminate", "--resolve", "--parsable", "_rtsp._tcp")
        results = {
            "ipv4": "10.9.0.1" in shed.run("avahi-resolve", "-4", "--name", "gate.local").stdout,
            "ipv6": "fd09::3" in gate.run("avahi-resolve", "-6", "--name", "shed.local").stdout,
            "service": all(f"=;bncd0;{version};Shed" in services for version in ("IPv4", "IPv6")),
            "no name clashes": "conflict" not in site.logs(),
            "falls quiet": wait_until(lambda: is_quiet(site), "quiet"),
        }
        click.echo(json.dumps(results))
    sys.exit(not all(results.values()))


if __name__ == "__main__":
    main()
