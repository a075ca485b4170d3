"""The shell, the endpoints and the log, in this process, on real sockets."""

import asyncio
import logging
import os
import sys
from collections import Counter
from itertools import takewhile

import pytest
from prometheus_client.parser import text_string_to_metric_families

from bncd.daemon.endpoints.endpoint import Kind
from bncd.daemon.endpoints.udp_clients import IDLE_SECONDS
from bncd.daemon.io import logs
from bncd.daemon.io.clock import clock
from bncd.daemon.settings.loading import load_node
from bncd.daemon.shell import Shell
from bncd.daemon.status import exposition
from bncd.daemon.status.figures.node import report
from bncd.daemon.status.turns import gather
from bncd.protocol.status import Delivery
from tests.daemon.harness import HOST, PATIENCE, free_port


def shell(**flags):
    return Shell(load_node({"insecure": True, "listen": f"{HOST}:{free_port()}", **flags}, {}))


async def test_idle_clients_are_forgotten_at_both_ends(bench):
    path = bench.path()
    async with (
        shell(app_target=path.server.address) as far,
        shell(app_listen=f"{HOST}:{path.entrance}", next=str(far.setup.listen)) as near,
    ):
        await asyncio.to_thread(path.flows)
        endpoints = [*near.endpoints, *far.endpoints]
        for idle_seconds, clients in ((IDLE_SECONDS / 2, 1), (IDLE_SECONDS + 1, 0)):
            for endpoint in endpoints:
                endpoint.tidy(clock() + idle_seconds)
                assert endpoint.clients == (clients if endpoint.kind is Kind.UDP else 0)
        await asyncio.to_thread(path.flows)


async def test_messages_that_no_endpoint_can_take_are_counted(bench):
    async with shell(app_target=bench.app().address) as far:
        messages = [b"\x02an IP packet", b"\x01\x00", b"\xffof a later release", b"", b"\x01\x00"]
        far.endpoints.deliver(Delivery("default", 1, messages, False), clock())
        drops = far.port("default").drops
        assert (drops["no_endpoint"], drops["malformed"]) == (3, 2)


async def test_a_run_of_several_clients_reaches_the_application_from_their_own_ports(bench):
    server = bench.app()
    async with shell(app_target=server.address) as far:
        messages = [b"\x01\x00" + bytes([number % 2, number]) for number in range(6)]
        far.endpoints.deliver(Delivery("default", 1, messages, False), clock())
        by_sender = {}
        for _ in messages:
            datagram = server.receive()
            by_sender.setdefault(server.sender, []).extend(datagram)
    assert sorted(by_sender.values()) == [[0, 2, 4], [1, 3, 5]]


async def test_a_large_scrape_is_rendered_in_turns_and_comes_out_whole(bench):
    tables = (f'[tunnels.t{number}]\napp_target = "{HOST}:9"\n' for number in range(20))
    async with shell(config=bench.write("bncd.toml", "".join(tables))) as node:
        state = await gather(report(await node.snapshot(Counter())))
    families = list(text_string_to_metric_families((await exposition.render(state)).decode()))
    assert len(families) == len({family.name for family in families})
    (ranks,) = [family.samples for family in families if family.name == "bncd_batch_rank"]
    assert Counter(sample.labels["tunnel"] for sample in ranks) == {f"t{number}": 24 for number in range(20)}


async def test_a_failure_in_the_packet_loop_ends_the_shell(bench):
    async def run():
        async with shell(app_target=bench.app().address) as node:
            node.port("default").loop.add_feeder(lambda now: 1 / 0)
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
