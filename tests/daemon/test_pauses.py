"""What waits while a process is stopped keeps its age."""

import socket
import subprocess
import sys
import time

import pytest

from bncd.daemon.io.backlog import Backlog, hand_over
from bncd.daemon.io.clock import clock
from bncd.daemon.io.drops import DropCounter
from bncd.daemon.io.sockets import bind
from bncd.daemon.io.udp import TOGETHER_SECONDS, UdpSocket
from bncd.daemon.settings.values import Address
from tests.daemon.harness import HOST, eventually, free_port
from tests.daemon.namespaces import isolated
from tests.daemon.tables import configure, ends, passes, peer, starts

PAUSE = 1.5


@pytest.mark.slow
def test_a_pause_costs_only_what_has_outlived_its_latency(bench):
    """The source and then the relay are paused. Each has a short tunnel and a long one."""
    short, long = bench.path(), bench.path()
    source, relay, destination = nodes = [bench.node(latency=None) for _ in range(3)]
    brief, patient = 'latency = "1s"\n', 'latency = "20s"\n'
    configure(
        bench,
        source,
        peer("on", relay),
        starts("short", short, "on"),
        brief,
        starts("long", long, "on"),
        patient,
    )
    configure(bench, relay, peer("on", destination), passes("short", "on"), passes("long", "on"))
    configure(bench, destination, ends("short", short), ends("long", long))
    bench.start(*nodes)
    datagrams = [b"%d" % number for number in range(300)]
    for node in (source, relay):
        short.flows()
        long.flows()
        with node.paused():
            for datagram in datagrams:
                short.send(b"late")
                long.send(datagram)
            time.sleep(PAUSE)
            long.server.answer(b"reply")
        assert [long.server.receive() for _ in datagrams] == datagrams
        assert long.client.receive() == b"reply"
        assert node.status["stalls"] >= 1
    short.flows()
    assert b"late" not in short.seen
    assert source.status["dropped"]["stale"] == len(datagrams)
    assert relay.status["dropped"]["expired"] > 0


class Sockets:
    """Two sockets whose backlogs go to one list."""

    def __init__(self, bench):
        self.taken, self.app = [], bench.app()
        raw = [bench.enter_context(bind(Address(HOST, free_port()), socket.SOCK_DGRAM)) for _ in range(2)]
        self.udp = [UdpSocket(each, self._take, DropCounter()) for each in raw]
        eventually(self._is_stamped, "the kernel's stamps")

    def send(self, number, datagram):
        """Returns the times between which it came."""
        before = clock()
        self.app.send(datagram, self.udp[number].address.port)
        after = clock()
        time.sleep(2 * TOGETHER_SECONDS)
        return before, after

    def catch_up(self, since, too_early=0.0):
        self.taken, now = [], clock()
        return hand_over(
            [Backlog(each.read_backlog, lambda: now - too_early) for each in self.udp], since, now
        )

    def _take(self, datagrams, route, now, waited):
        self.taken += [(datagram, now - waited) for datagram in datagrams]

    def _is_stamped(self):
        """The kernel starts to stamp a moment after it is first asked."""
        _, after = self.send(0, b"")
        self.catch_up(0.0)
        return self.taken[0][1] < after + TOGETHER_SECONDS


def test_backlogs_come_in_the_order_of_their_arrival_and_with_its_time(bench):
    sockets = Sockets(bench)
    _, after_first = sockets.send(1, b"stale")
    moments = [sockets.send(number % 2, bytes([number])) for number in range(6)]
    assert sockets.catch_up(0.0, too_early=after_first + TOGETHER_SECONDS) == 1
    assert [datagram for datagram, _ in sockets.taken] == [bytes([number]) for number in range(6)]
    for (_, arrived), (before, after) in zip(sockets.taken, moments, strict=True):
        assert before - TOGETHER_SECONDS < arrived < after + TOGETHER_SECONDS


def test_after_a_step_of_the_wall_clock_a_packet_is_as_old_as_it_can_be(bench, monkeypatch):
    sockets, true_time = Sockets(bench), time.time
    for step in (-3600, 3600):
        since = clock() - 1
        sockets.send(0, b"x")
        monkeypatch.setattr(time, "time", lambda step=step: true_time() + step)
        sockets.catch_up(since)
        assert abs(sockets.taken[0][1] - since) < 1e-6


@isolated(needs="unshare --time --boottime 1 true")
@pytest.mark.slow
def test_a_node_that_has_slept_for_a_day_keeps_to_one_clock(bench):
    """CLOCK_BOOTTIME is then a day ahead of CLOCK_MONOTONIC."""
    path, nodes = bench.chain(receive_dir=bench.folder / "inbox")
    slept = ["unshare", "--time", "--boottime", "86400"]
    for node in nodes:
        node.prefix = slept
    bench.start(*nodes)
    path.flows()
    path.carries()
    file = bench.write("sent", "slept well")
    flags = ["--next", nodes[0].address, "--key-file", bench.key, "--timeout", "10"]
    subprocess.run([*slept, sys.executable, "-m", "bncd", "send", file, *flags], check=True, timeout=60)
    assert (bench.folder / "inbox/sent").read_text() == "slept well"
