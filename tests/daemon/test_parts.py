"""The packet loop, the endpoints and the log, in this process, on real sockets."""

import asyncio
import gc
import logging
import os
import select
import socket
import sys
import time
from collections import Counter
from itertools import takewhile
from types import SimpleNamespace

import pytest
from prometheus_client import generate_latest

from bncd.daemon.endpoints.endpoint import Endpoint, Kind
from bncd.daemon.endpoints.udp import IDLE_SECONDS
from bncd.daemon.io import logs
from bncd.daemon.io.loop import Pump
from bncd.daemon.io.timer import Timer
from bncd.daemon.io.udp import READ_BOUND, UdpSocket, bind
from bncd.daemon.settings.loading import load_node
from bncd.daemon.settings.values import Address
from bncd.daemon.shell import Shell
from bncd.daemon.status import metrics
from bncd.daemon.status.report import report
from bncd.protocol.config import Route
from bncd.protocol.status import Delivery, Output
from tests.daemon.harness import HOST, PATIENCE, free_port


@pytest.fixture(autouse=True)
def _restore_collector():
    thresholds = gc.get_threshold()
    yield
    gc.unfreeze()
    gc.set_threshold(*thresholds)


async def until(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.005)


def shell(**flags):
    return Shell(load_node({"insecure": True, "listen": f"{HOST}:{free_port()}", **flags}, {}))


@pytest.mark.parametrize("deadline", [lambda now: now + 0.0002, lambda now: now - 5, lambda now: 0.0])
def test_the_timer_fires_and_never_early(deadline):
    timer = Timer()
    moment = deadline(time.monotonic())
    timer.set(moment)
    assert select.select([timer.descriptor], [], [], PATIENCE)[0]
    assert time.monotonic() >= moment
    timer.set(time.monotonic() + 3600)
    assert not select.select([timer.descriptor], [], [], 0)[0]
    timer.close()


class Sleeper:
    """A node whose deadline is far off."""

    def __init__(self):
        self.ticking, self.polls = False, 0

    def poll(self, now):
        self.polls += 1
        self.deadline = now + 3600
        return Output()


async def test_packets_wake_the_loop_unless_the_node_is_ticking(bench):
    node, failures, app, read = Sleeper(), [], bench.app(), []
    pump = Pump(node, lambda outgoing: None, print, failures.append)
    pump.watch(app.socket.fileno(), lambda now: read.append(app.receive(0)))
    app.send(b"first", app.port)
    await until(lambda: read)
    node.ticking = True
    app.send(b"second", app.port)
    await until(lambda: len(read) == 2)
    app.send(b"third", app.port)
    await asyncio.sleep(0.05)
    pump.close()
    assert (read, failures) == ([b"first", b"second"], [])


async def test_a_wake_after_closing_leaves_the_next_owner_of_the_descriptor_alone():
    closed = Pump(Sleeper(), print, print, print)
    closed.close()
    heirs = [Timer(), Timer()]  # they get the two descriptors that the pump gave back
    closed.wake()
    assert not select.select([timer.descriptor for timer in heirs], [], [], 0.05)[0]
    for timer in heirs:
        timer.close()


def test_a_read_is_bounded_and_overflows_are_counted(bench):
    packets, raw = [], bind(Address(HOST, free_port()), socket.SOCK_DGRAM)
    udp = UdpSocket(raw, lambda run, route, now: packets.extend([route] * len(run)), Counter())
    bench.callback(udp.close)
    raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 150_000)
    sender = bench.app()
    for _ in range(2000):
        sender.send(b"x", udp.address.port)

    assert udp.read(0.0) == READ_BOUND
    while udp.read(0.0):
        pass
    assert udp.new_overflows() == 2000 - len(packets) > 0
    assert udp.new_overflows() == 0
    assert set(packets) == {Route((HOST, sender.port))}


def test_an_icmp_error_from_one_peer_costs_another_no_packet(bench):
    udp = UdpSocket(bind(Address(HOST, free_port()), socket.SOCK_DGRAM), print, Counter())
    bench.callback(udp.close)
    alive, dead = bench.app(), Route((HOST, free_port()))
    for number in range(5):
        udp.send_all([(b"lost", dead), (bytes([number]), Route((HOST, alive.port)))])
    assert alive.receive_all() == [bytes([number]) for number in range(5)]
    assert udp.errors == {"refused": 5}


async def test_idle_clients_are_forgotten_at_both_ends(bench):
    path = bench.path()
    async with (
        shell(app_target=path.server.address) as far,
        shell(app_listen=f"{HOST}:{path.entrance}", next=str(far.setup.listen)) as near,
    ):
        await asyncio.to_thread(path.flows)
        endpoints = [*near.switchboard, *far.switchboard]
        for idle_seconds, clients in ((IDLE_SECONDS / 2, 1), (IDLE_SECONDS + 1, 0)):
            for endpoint in endpoints:
                endpoint.tidy(time.monotonic() + idle_seconds)
                assert endpoint.clients == clients
        await asyncio.to_thread(path.flows)


async def test_messages_that_no_endpoint_can_take_are_counted(bench):
    async with shell(app_target=bench.app().address) as far:
        for message in (b"\x02an IP packet", b"\xffof a later release", b"\x01\x00"):
            far.switchboard.deliver(Delivery("default", 1, [message], False), time.monotonic())
        assert +far.port("default").drops == {"no_endpoint": 2, "malformed": 1}


async def test_a_large_scrape_is_rendered_in_turns_and_comes_out_whole(bench):
    tables = (f'[tunnels.t{number}]\napp_target = "{HOST}:9"\n' for number in range(20))
    async with shell(config=bench.write("bncd.toml", "".join(tables))) as node:
        state = report(node, Counter())
    whole = generate_latest(SimpleNamespace(collect=lambda: metrics.families(state)))
    in_turns = await metrics.render(state)
    assert whole.count(b"bncd_batch_rank_bucket") > metrics.SAMPLES_PER_TURN
    assert in_turns.partition(b"process_")[0] == whole.partition(b"process_")[0]


async def test_a_failure_in_the_packet_loop_ends_the_shell(bench):
    class Broken(Endpoint):
        kind = Kind.FILE

        def feed(self, now):
            raise ZeroDivisionError

        def deliver(self, delivery, now): ...

        def close(self): ...

    async def run():
        async with shell(app_target=bench.app().address) as node:
            node.attach(Broken(node.port("default")))
            await asyncio.sleep(PATIENCE)

    with pytest.raises(ZeroDivisionError):
        await asyncio.create_task(run())


def test_a_log_that_nobody_reads_blocks_nothing(monkeypatch):
    reading, writing = os.pipe()
    with os.fdopen(reading) as pipe, os.fdopen(writing, "w") as stderr:
        monkeypatch.setattr(sys, "stderr", stderr)
        monkeypatch.setenv("JOURNAL_STREAM", f"{os.fstat(writing).st_dev}:{os.fstat(writing).st_ino}")
        with logs.logging_to_stderr():
            for _ in range(2 * logs.MAX_WAITING_LINES):
                logging.getLogger("bncd").warning("x" * 1000)
            assert pipe.readline() == f"<4>{'x' * 1000}\n"
            for _ in range(logs.MAX_WAITING_LINES - 2):
                pipe.readline()
            logging.getLogger("bncd").info("at last")
            rest = takewhile(lambda line: "at last" not in line, pipe)
            assert 1 <= sum(1 for _ in rest) < logs.MAX_WAITING_LINES / 2
