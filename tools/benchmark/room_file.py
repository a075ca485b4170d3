"""One file to six receivers on one Wi-Fi channel, by bncd and by two programs that multicast files."""

import filecmp
import random
import subprocess
import time
from dataclasses import dataclass
from itertools import combinations

from bncd.lab.kernel.namespaces import RADIO
from bncd.lab.machine import BNCD
from bncd.lab.scenario import Link
from bncd.lab.wire import wifi
from tools.benchmark.routers import Mesh, Router
from tools.benchmark.uses import Case, compare

PROGRAMS = ("uftp", "uftpd", "udp-sender", "udp-receiver")
SENDER, RECEIVERS = "a", "bcdefg"
FILE, INBOX = "file", "inbox"
BYTES_A_SECOND = 250_000  # of the pace's seconds, which so set the file's size
SLOWEST = 10  # times those seconds; a send that takes longer is given up
STARTING_SECONDS = 1.0  # for the peers' receivers
# The peers are told a rate: that of full group frames at the channel's basic rate, less room for the answers.
PEER_KBIT = 5000
UFTP_IDS = {name: f"0x{ord(name):08x}" for name in RECEIVERS}

HOSTS, WIFI = SENDER + RECEIVERS, wifi(24, 0.15)
CASES = {
    "star": Case(HOSTS, [Link(SENDER, name, WIFI) for name in RECEIVERS]),
    "all in range": Case(HOSTS, [Link(*pair, WIFI) for pair in combinations(HOSTS, 2)]),
}


@dataclass
class Members(Mesh):
    flags: tuple[str, ...] = (f"--receive-dir={INBOX}",)
    command = (*BNCD, "send", FILE, f"--to={','.join(RECEIVERS)}", "--key-file=key")


class Uftp(Router):
    command = (
        "uftp",
        "-q",
        f"-I{RADIO}",
        f"-R{PEER_KBIT}",
        f"-H{','.join(UFTP_IDS.values())}",
        FILE,
    )

    def start(self, site, route):
        for name in RECEIVERS:
            host = site.hosts[name]
            (inbox := host.folder / INBOX).mkdir()
            host.spawn("uftpd", "-d", f"-I{RADIO}", f"-U{UFTP_IDS[name]}", f"-D{inbox}")
        time.sleep(STARTING_SECONDS)


class Udpcast(Router):
    command = (
        *("udp-sender", "--nokbd", "--full-duplex", f"--interface={RADIO}", f"--file={FILE}"),
        *(f"--min-receivers={len(RECEIVERS)}", f"--max-bitrate={PEER_KBIT}k", "--rexmit-hello-interval=200"),
    )

    def start(self, site, route):
        for name in RECEIVERS:
            (site.hosts[name].folder / INBOX).mkdir()
            # The shell outlasts the receiver, whose end would otherwise count as a crash.
            receive = f"udp-receiver --nokbd --interface={RADIO} --file={INBOX}/{FILE} --receive-timeout=30"
            site.hosts[name].spawn(
                "sh", "-c", f"{receive} --start-timeout=30; exec cat", stdin=subprocess.PIPE
            )
        time.sleep(STARTING_SECONDS)


def room_file(pace, only=()):
    return compare(CASES, {"uftp": Uftp(), "udpcast": Udpcast(), "bncd": Members()}, send, pace, only)


def send(site, _route, program, pace):
    """Timed from the sender's start to its exit. Every byte that was stored is compared."""
    sender, size = site.hosts[SENDER], round(pace.seconds * BYTES_A_SECOND)
    (file := sender.folder / FILE).write_bytes(random.Random(pace.seed).randbytes(size))
    began, air_before = time.monotonic(), site.air.busy_seconds
    try:
        sender.output(*program.command, timeout=SLOWEST * pace.seconds)
    except subprocess.TimeoutExpired:
        return {"megabytes": size / 1e6, "seconds": f"over {SLOWEST * pace.seconds:g} s"}
    seconds, air = time.monotonic() - began, site.air.busy_seconds - air_before
    copies = [site.hosts[name].folder / INBOX / FILE for name in RECEIVERS]
    return {
        "megabytes": size / 1e6,
        "seconds": round(seconds, 1),
        "mbit": round(size * 8 / seconds / 1e6, 2),
        "air_s": round(air, 1),
        "whole": sum(copy.exists() and filecmp.cmp(file, copy, shallow=False) for copy in copies),
    }
