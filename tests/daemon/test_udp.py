"""The UDP socket and its C loops, on loopback."""

import socket
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bncd.daemon.io._native import group_by_prefix
from bncd.daemon.io.clock import clock
from bncd.daemon.io.drops import DropCounter
from bncd.daemon.io.sockets import bind, bind_beside, local_choices
from bncd.daemon.io.udp import READ_BOUND, UdpSocket
from bncd.daemon.settings.values import Address
from bncd.protocol.config import Route
from tests.daemon.harness import HOST, free_port

SO_NO_CHECK, UDP_GRO = 11, 104


class Probe:
    """A socket under test, with all that it has read and dropped."""

    def __init__(self, bench, host=HOST):
        self.raw = bench.enter_context(bind(Address(host, free_port()), socket.SOCK_DGRAM))
        self.drops, self.runs = DropCounter(), []
        self.udp = UdpSocket(self.raw, lambda run, route, now: self.runs.append((run, route)), self.drops)
        self.port = self.udp.address.port


def towards(app):
    return Route((HOST, app.port))


@given(st.lists(st.lists(st.integers(0, 1), max_size=4).map(bytes)), st.integers(0, 4))
def test_grouping_agrees_with_plain_python(messages, size):
    expected = {}
    for message in messages:
        expected.setdefault(message[:size], []).append(message)
    assert group_by_prefix(messages, size) == expected


def test_a_read_is_bounded_and_overflows_are_counted(bench):
    probe, sender = Probe(bench), bench.app()
    probe.raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 200_000)
    for _ in range(2000):
        sender.send(b"x", probe.port)

    assert probe.udp.read(0.0)
    assert probe.runs == [([b"x"] * READ_BOUND, towards(sender))]
    while probe.udp.read(0.0):
        pass
    for _ in range(2):
        probe.udp.review()
        assert probe.drops["socket_overflow"] == 2000 - sum(len(run) for run, _ in probe.runs) > 0


def test_a_timed_read_tells_when_each_packet_came(bench):
    probe, sender, arrivals, moments = Probe(bench), bench.app(), [], []
    probe.udp.handler = lambda _run, _route, now, waited: arrivals.append(now - waited)
    probe.udp.is_timed = lambda _: True
    time.sleep(0.1)  # the kernel takes a moment to begin stamping
    for _ in range(4):
        moments.append(clock())
        sender.send(b"x", probe.port)
        time.sleep(0.002)
    assert not probe.udp.read(clock())
    assert len(arrivals) == len(moments)
    assert all(came < sent for came, sent in zip(arrivals, moments[1:], strict=False))
    assert all(came > sent for came, sent in zip(arrivals[1:], moments, strict=False))


def test_senders_that_take_turns_make_one_run_each(bench):
    probe, senders = Probe(bench), [bench.app(), bench.app()]
    for number in range(100):
        senders[number % 2].send(bytes([number]), probe.port)
    assert not probe.udp.read(0.0)
    assert probe.runs == [
        ([bytes([number]) for number in range(first, 100, 2)], towards(senders[first])) for first in (0, 1)
    ]


def test_an_icmp_error_from_one_peer_costs_another_no_packet(bench):
    probe, alive, dead = Probe(bench), bench.app(), Route((HOST, free_port()))
    for number in range(5):
        probe.udp.send([b"lost"], dead)
        probe.udp.send([bytes([number])], towards(alive))
    assert alive.receive_all() == [bytes([number]) for number in range(5)]
    assert probe.drops["refused"] == 5


def test_a_read_that_meets_an_error_counts_it_and_asks_for_another(bench):
    probe, sender = Probe(bench), bench.app()
    probe.udp.send([b"lost"], Route((HOST, free_port())))
    sender.send(b"behind the error", probe.port)
    while probe.udp.read(0.0):
        pass
    assert (probe.drops["refused"], probe.runs) == (1, [([b"behind the error"], towards(sender))])


@pytest.mark.parametrize("host", [HOST, ""])
@pytest.mark.parametrize("coalesce", [False, True])
def test_a_run_arrives_as_its_datagrams_from_the_address_that_was_called(bench, host, coalesce):
    probe, app, called = Probe(bench, host), bench.app(), host or "127.0.0.2"
    app.send(b"", probe.port, called)
    probe.udp.read(0.0)
    sizes = [10] * 70 + [0, 0, 7, 10, 10, 3] + [30_000] * 3 + [1]
    datagrams = [bytes([number]) * size for number, size in enumerate(sizes)]
    probe.udp.send([b"cut" + datagram for datagram in datagrams], probe.runs[0][1], coalesce, 3)
    assert [(app.receive(), app.sender[0]) for _ in sizes] == [(each, called) for each in datagrams]


def test_only_a_run_that_may_coalesce_crosses_the_kernel_as_one(bench):
    probe, app = Probe(bench), bench.app()
    app.socket.setsockopt(socket.SOL_UDP, UDP_GRO, 1)  # so that it is not cut apart again
    probe.udp.send([b"a", b"b"], towards(app))
    probe.udp.send([b"c", b"d"], towards(app), coalesce=True)
    assert app.receive_all() == [b"a", b"b", b"cd"]


def test_a_run_that_the_kernel_will_not_segment_goes_one_by_one(bench):
    probe, app = Probe(bench), bench.app()
    probe.raw.setsockopt(socket.SOL_SOCKET, SO_NO_CHECK, 1)  # segmenting needs checksums
    run = [b"first", b"a", b"b", b"last"]
    probe.udp.send(run, towards(app), coalesce=True)
    assert app.receive_all() == run
    assert probe.drops["no_route"] == 0


def test_after_a_refusal_each_datagram_is_counted(bench):
    probe, dead = Probe(bench), Route((HOST, free_port()))
    probe.udp.send([b"x"], dead, coalesce=True)
    probe.udp.read_errors()
    probe.udp.review()
    probe.udp.send([b"x"] * 20, dead, coalesce=True)
    probe.udp.read_errors()
    assert probe.drops["refused"] == 21


def test_a_socket_may_overlap_only_those_that_are_leaving(bench):
    old = Probe(bench)
    everywhere = local_choices(Address("", old.port))
    with pytest.raises(OSError, match="in use"):
        bind_beside(everywhere, [])
    bench.enter_context(bind_beside(everywhere, [old.raw]))
    with pytest.raises(OSError, match="in use"):
        bind_beside(local_choices(Address("127.0.0.2", old.port)), [old.raw])
