"""`bncd.Node`, in this process, on real sockets."""

import asyncio
import gc
import json
import logging
import os
import resource
import signal
import threading
import urllib.request
from pathlib import Path

import pytest
import uvloop
from prometheus_client import REGISTRY

import bncd
from bncd.daemon.endpoints import program
from tests.daemon.harness import HOST, PATIENCE, free_port


def node(**settings):
    return bncd.Node(**{"insecure": True, "listen": f"{HOST}:0"} | settings)


async def receive(receiver):
    return await asyncio.wait_for(receiver.receive(), PATIENCE)


async def fetch(port, route):
    def get():
        with urllib.request.urlopen(f"http://{HOST}:{port}{route}", timeout=PATIENCE) as answer:
            return answer.read()

    return await asyncio.to_thread(get)


def open_files():
    """Each descriptor, and what it leads to. The listing's own is closed by the time that it is looked at."""
    return {(path, path.resolve()) for path in list(Path("/proc/self/fd").iterdir()) if path.is_symlink()}


def state_of_process():
    loop, loggers = asyncio.get_running_loop(), [logging.getLogger(), logging.getLogger("bncd")]
    return {
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "logging": [(each.level, each.propagate, list(each.handlers)) for each in loggers],
        "filters": [list(each.filters) for each in loggers],
        "loop": (asyncio.get_event_loop_policy(), loop.get_exception_handler(), loop.get_task_factory()),
        "tasks": asyncio.all_tasks(),
        "collector": (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()),
        "environment": dict(os.environ),
        "limits": [resource.getrlimit(each) for each in (resource.RLIMIT_NOFILE, resource.RLIMIT_CORE)],
        "metrics": {family.name for family in REGISTRY.collect()},
    }


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
def test_a_chain_in_one_process_carries_datagrams_and_leaves_the_process_as_it_was(run, tmp_path):
    async def main():
        await asyncio.to_thread(int)  # the test's own pool
        before, threads, port = state_of_process(), set(threading.enumerate()), free_port()
        files = open_files()  # some may be an earlier test's, and be collected meanwhile
        async with (
            node(metrics=port, receive_dir=tmp_path, record_losses=tmp_path) as far,
            node(relay=True, next=far.address) as relay,
            node(next=relay.address) as near,
        ):
            await near.send(b"")
            far.reply(await receive(far), b"empty")
            assert (await receive(near))[:3] == (b"empty", "", True)
            assert b"bncd_build_info" in await fetch(port, "/metrics")
            during = state_of_process()
            assert open_files() - files
        assert {key for key in before if during[key] != before[key]} == {"filters", "tasks"}
        assert state_of_process() == before
        assert not open_files() - files
        for thread in set(threading.enumerate()) - threads:
            thread.join(PATIENCE)
            assert not thread.is_alive()

    run(main())


async def test_a_start_that_fails_leaves_nothing_open(bench):
    taken = bench.app().address
    before, files = state_of_process(), open_files()
    with pytest.raises(bncd.StartError, match="cannot listen for peers"):
        async with node(listen=taken, metrics=free_port()):
            pass
    assert state_of_process() == before
    assert not open_files() - files


async def test_a_sender_waits_for_a_slow_path_and_its_last_datagrams_leave_before_it_stops():
    sent = [number.to_bytes(2) * 500 for number in range(300)]
    async with node(latency="5s") as far:
        async with node(next=far.address, rate="4mbit", latency="5s") as near:
            for data in sent:
                await near.send(data)
            (tunnel,) = (await far.status())["tunnels"]
            assert tunnel["delivered"] > 0
        with pytest.raises(RuntimeError, match="has stopped"):
            await near.send(b"late")
    assert [datagram.data async for datagram in far] == sent


async def test_the_far_end_may_be_a_daemon_with_sockets(bench):
    server, entrance, clients = bench.app(), free_port(), [bench.app(), bench.app()]
    async with node(app_target=server.address) as far, node(next=far.address) as near:
        await near.send(b"to a socket")
        assert await asyncio.to_thread(server.receive) == b"to a socket"
    async with node() as far, node(app_listen=entrance, next=far.address):
        for client in clients:
            client.socket.sendto(client.address.encode(), (HOST, entrance))
            question = await receive(far)
            far.reply(question, question.data)
        assert [await asyncio.to_thread(each.receive) for each in clients] == [
            each.address.encode() for each in clients
        ]


async def test_members_send_to_each_other_by_name():
    async with (
        node(name="gate", latency="10s") as gate,
        node(name="shed", peer=gate.address, latency="10s") as shed,
    ):
        await shed.send(b"open?", to="gate")
        question = await receive(gate)
        assert question[:3] == (b"open?", "shed", False)
        gate.reply(question, b"yes")
        assert (await receive(shed))[:3] == (b"yes", "", True)


async def test_what_the_program_does_not_take_is_bounded_and_counted(monkeypatch):
    monkeypatch.setattr(program, "MAX_WAITING", 3)
    async with node() as far:
        async with node(next=far.address) as near:
            for number in range(5):
                await near.send(bytes([number]))
        (tunnel,) = (await far.status())["tunnels"]
    assert tunnel["dropped"]["no_buffer"] == 2
    assert [datagram.data async for datagram in far] == [b"\0", b"\1", b"\2"]


async def test_each_page_shows_the_log_of_its_own_node(caplog):
    caplog.set_level(logging.INFO, "bncd")
    port = free_port()
    async with node(metrics=port, tunnel="mine"), node(tunnel="other"):
        texts = [event["text"] for event in json.loads(await fetch(port, "/history"))["events"]]
    assert [text.partition(",")[0] for text in texts if text.startswith("tunnel")] == [
        "tunnel mine: destination to this program"
    ]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"latency": 0.5}, "^latency: '0.5' is not a time with a unit"),
        ({"latancy": "1s"}, "^latancy: no such setting; did you mean 'latency'"),
        ({"tunnels": {}}, "^tunnels: belongs in the file"),
        ({"relay": True}, "nothing to do"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        node(**settings)


async def test_misuse_is_refused(monkeypatch):
    monkeypatch.setenv("BNCD_NEXT", f"{HOST}:{free_port()}")
    with pytest.raises(RuntimeError, match="not running"):
        await node().receive()
    async with node() as far, node(next=far.address) as near:
        for call, cause in (
            (far.send(b""), "does not start here"),
            (near.send("text"), "is bytes"),
            (near.send(bytes(65_508)), "at most 65,507"),
            (near.send(b"", to="gate"), "mesh"),
        ):
            with pytest.raises(ValueError, match=cause):
                await call
