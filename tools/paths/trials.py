"""Each trial builds a site, breaks a path while traffic runs, and returns its figures."""

import filecmp
import os
import re
import subprocess
import time

from tools.paths import guide
from tools.paths.echo import Echo
from tools.paths.site import BNCD, wait_until

LINK_MBIT = 8
STEADY_SECONDS = 3  # on each side of a fault
METERED_BYTES_PER_SECOND = 300  # nearly silent
RING = ("gate", "shed.local", "barn.local", "mast.local", "office.local")
RING_CABLES = ((0, 1), (1, 4), (0, 2), (2, 3), (3, 4))


def is_sound(figures):
    return (figures["twice_or_damaged"], figures["reordered"], figures["ports_at_target"]) == (0, 0, 1)


def is_whole(figures):
    return is_sound(figures) and figures["lost"] == figures["replies_lost"] == 0


class Van:
    """The guide's two uplinks."""

    def __init__(self, site):
        self.host, self.server = site.host("van"), site.host("vps.example", "10.99.0.1")
        self.host.cable("wlan0", self.server, 1, LINK_MBIT)
        self.host.cable("wwan0", self.server, 9, LINK_MBIT)
        (site.folder / "van.toml").write_text(guide.settings())

    def start(self, near=(), far=()):
        self.server.start_node([*guide.flags_on("vps.example"), *far])
        self.host.start_node([*guide.flags_on("van"), *near])

    def lose_wifi_for_a_while(self):
        """It comes back with a new index and a new address."""
        time.sleep(STEADY_SECONDS)
        self.host.ip("link delete wlan0")
        time.sleep(2 * STEADY_SECONDS)
        self.host.cable("wlan0", self.server, 2, LINK_MBIT)
        usual = {"wifi": "active", "mobile": "standby"}
        return {"back_after_seconds": wait_until(lambda: self.host.states == usual, "the return to wlan0")}

    def metered_rate(self, seconds):
        before = self.host.sent_by("wwan0")
        time.sleep(seconds)
        return round((self.host.sent_by("wwan0") - before) / seconds)


def uplinks(site):
    van = Van(site)
    van.start()
    with Echo(van.host, van.server, mbit=2) as echo:
        time.sleep(STEADY_SECONDS)
        metered = [van.metered_rate(10)]
        figures = van.lose_wifi_for_a_while()
        time.sleep(STEADY_SECONDS)
        metered.append(van.metered_rate(10))
    figures |= echo.figures() | {"metered_bytes_per_second": metered}
    return figures | {"met": is_whole(figures) and max(metered) < METERED_BYTES_PER_SECOND}


def ip(site):
    van = Van(site)
    van.start(*(["--tun=bncd0", f"--tun-address=10.77.0.{last}/30"] for last in (1, 2)))
    wait_until(lambda: van.host.run("ping", "-c1", "-W1", "10.77.0.2").returncode == 0, "the first ping")
    ping = van.host.start("ping", "-q", "-c750", "-i0.02", "10.77.0.2", stdout=subprocess.PIPE)
    figures = van.lose_wifi_for_a_while()
    summary = re.search(r"750 packets.*loss", ping.communicate()[0])[0]
    return figures | {"ping": summary, "met": "750 received, 0% packet loss" in summary}


def file(site):
    van, original = Van(site), site.folder / "photo"
    original.write_bytes(os.urandom(8_000_000))
    van.server.start_node([*guide.flags_on("vps.example"), "--receive-dir=inbox"])
    start = time.monotonic()
    sender = van.host.start(*BNCD, "send", "photo", "--config=van.toml", stdout=subprocess.PIPE)
    wait_until(lambda: van.host.sent_by("wlan0") > 3_000_000, "a part of the file")
    metered_before = van.host.sent_by("wwan0")
    van.host.ip("link delete wlan0")
    said = sender.communicate(timeout=60)[0]
    is_stored = sender.returncode == 0 and filecmp.cmp(original, site.folder / "inbox" / "photo", False)
    figures = {"said": said, "seconds": round(time.monotonic() - start, 1), "metered_before": metered_before}
    return figures | {"met": is_stored and metered_before < 50_000}


def lay_ring(site):
    hosts = [site.host(name, f"10.99.0.{number + 1}") for number, name in enumerate(RING)]
    for number, (near, far) in enumerate(RING_CABLES, 1):
        hosts[near].cable(f"out{number}", hosts[far], number, LINK_MBIT, route=f"10.99.0.{far + 1}")
    return hosts


def ring(site):
    """More than one way carries; then, at a load that either does, a relay of each dies in turn."""
    gate, shed, _, mast, office = hosts = lay_ring(site)
    for host in reversed(hosts):
        host.start_node(guide.flags_on(host.name))
    with Echo(gate, office, mbit=1.3 * LINK_MBIT) as heavy:
        time.sleep(3 * STEADY_SECONDS)
    with Echo(gate, office, mbit=LINK_MBIT / 2) as echo:
        for relay in (shed, mast):
            time.sleep(STEADY_SECONDS)
            relay.node.kill()
            wait_until(lambda: "down" in gate.states.values(), "a path to go down")
            relay.start_node(guide.flags_on(relay.name))
            wait_until(lambda: "down" not in gate.states.values(), "the path to come back")
    figures = echo.figures() | {"heavy": heavy.figures()}
    has_bonded = figures["heavy"]["lost"] < figures["heavy"]["sent"] / 10
    return figures | {"met": is_whole(figures) and is_sound(figures["heavy"]) and has_bonded}


def relay_list(site):
    """The ring's first node only relays, for a source before it."""
    gate, shed, *_, office = hosts = lay_ring(site)
    for host in reversed(hosts[1:]):
        host.start_node(guide.flags_on(host.name))
    gate.start_node(["--key-file=key", "--next=shed.local,barn.local"])
    camera = site.host("camera")
    camera.cable("eth0", gate, 9, LINK_MBIT)
    camera.start_node(["--key-file=key", "--app-listen=127.0.0.1:5000", "--next=10.9.0.2"])
    with Echo(camera, office, mbit=2) as echo:
        time.sleep(STEADY_SECONDS)
        shed.node.kill()
        time.sleep(2 * STEADY_SECONDS)
        shed.start_node(guide.flags_on(shed.name))
        time.sleep(2 * STEADY_SECONDS)
    return echo.figures() | {"met": is_whole(echo.figures())}


TRIALS = {"uplinks": uplinks, "ip": ip, "file": file, "ring": ring, "relay-list": relay_list}
