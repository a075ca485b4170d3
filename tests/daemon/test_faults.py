"""Faults that only real processes and sockets can show."""

import random
import socket
import subprocess
import time
from datetime import datetime
from pathlib import Path

import pytest

from bncd.daemon.settings.keys import new_key
from bncd.daemon.status.http import MAX_CONNECTIONS
from tests.daemon.harness import HOST, PATIENCE, eventually


@pytest.mark.slow
def test_each_node_is_killed_and_restarted_and_nothing_comes_twice(bench):
    path, nodes = bench.running_chain(hops=2, latency="1s")
    for node in nodes:
        for _ in range(20):
            path.probe()
        node.kill()
        bench.start(node)
        path.flows()
    assert len(path.seen) == len(set(path.seen))


def test_nodes_start_source_first_and_icmp_errors_are_counted(bench):
    path, (source, destination) = bench.chain()
    bench.start(source)
    eventually(lambda: source.status["send_errors"]["refused"] > 1)
    source.logs(f"nothing listens at {destination.address}")
    bench.start(destination)
    path.flows()


def test_a_caller_that_leaves_is_no_cause_for_a_warning(bench):
    _, (source, destination) = bench.running_chain()
    source.kill()
    destination.logs("caller-1: link down")
    assert destination.status["send_errors"]["refused"] > 1
    assert not destination.warnings


def test_the_wall_clock_starts_in_1970_and_steps_by_years(bench):
    library, shift = bench.folder / "wall_clock.so", bench.folder / "shift"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-o", library, Path(__file__).parent / "wall_clock.c"], check=True
    )

    def set_year(year):
        seconds = datetime(year, 6, 1, hour=12).timestamp() - time.time()
        bench.write("next-shift", str(round(seconds))).replace(shift)

    set_year(1970)
    path, (source, destination) = bench.chain()
    source.environment |= {"LD_PRELOAD": str(library), "WALL_CLOCK_SHIFT": str(shift)}
    bench.start(source, destination)
    path.flows()
    assert source.log.startswith("1970-")
    for year in (2040, 2001):
        set_year(year)
        path.carries()
        assert source.reload()
        source.logs(f"{year}-06-01")
    assert source.status["stalls"] == 0


@pytest.mark.slow
def test_a_nat_rebinds(bench):
    path, (source, destination) = bench.running_chain(loss=0)
    source.wire.rebind()
    path.flows()
    assert [link["address"] for link in destination.status["links"]] == [f"{HOST}:{source.wire.back_port}"]


@pytest.mark.slow
def test_the_application_port_is_closed_for_a_while(bench):
    path, (source, destination) = bench.running_chain()
    path.server.close()
    eventually(lambda: path.probe() and destination.tunnel()["dropped"]["refused"] > 2)
    destination.logs("the application's port is closed")
    path.server = bench.app(HOST, path.server.port)
    path.flows()

    path.send(b"and the client leaves")
    assert path.server.receive()
    path.client.close()
    path.server.answer(b"too late")
    eventually(lambda: source.tunnel()["dropped"]["refused"])
    path.client = bench.app()
    path.flows()


@pytest.mark.slow
def test_a_one_way_link_refuses_a_recording_after_its_receiver_was_killed(bench):
    path, (source, destination) = bench.chain(loss=0, feedback="off", hops=1, latency="500ms")
    destination.flags["state_dir"] = bench.folder / "state"
    recorded = []
    source.wire.tap = recorded.append
    bench.start(destination, source)
    eventually(lambda: path.probe() and path.server.receive(0.1))
    source.kill()
    path.server.receive_all(1.0)
    destination.kill()
    bench.start(destination)
    stranger = bench.app()
    for packet in recorded:
        stranger.socket.sendto(packet, (HOST, destination.port))
    eventually(lambda: sum(destination.status["dropped"].values()) == len(recorded))
    assert destination.status["links"] == []
    bench.start(source)
    eventually(lambda: path.probe() and path.server.receive(0.1))


@pytest.mark.slow
def test_garbage_and_replays_are_counted_and_disturb_nothing(bench):
    path, (source, destination) = bench.chain(loss=0)
    recorded = []
    source.wire.tap = recorded.append
    bench.start(source, destination)
    path.flows()
    path.carries()
    source.wire.tap = None
    strangers = [bench.app() for _ in range(20)]
    memory, lines = destination.memory_bytes(), destination.log.count("\n")
    chance = random.Random(1)

    for _ in range(40):
        for _ in range(250):
            packet = chance.choice(recorded)
            cut = chance.randrange(len(packet))
            forms = (
                packet,
                packet[:cut],
                packet[:cut] + chance.randbytes(len(packet) - cut),
                chance.randbytes(1400),
            )
            chance.choice(strangers).send(chance.choice(forms), destination.port)
        path.carries(3)

    assert path.server.receive_all() == []
    assert sum(destination.status["dropped"].values()) > 9000
    assert len(destination.status["links"]) == 1
    assert destination.memory_bytes() - memory < 10e6
    assert destination.log.count("\n") - lines < 12


@pytest.mark.parametrize(
    ("setting", "reason", "word"),
    [("key_file", "unknown_key", "key"), ("tunnel", "unknown_tunnel", "tunnel")],
)
@pytest.mark.slow
def test_ends_that_disagree_say_so(bench, setting, reason, word):
    path, (source, destination) = bench.chain()
    source.flags[setting] = {"key_file": bench.write("other", new_key()), "tunnel": "other"}[setting]
    bench.start(source, destination)
    eventually(lambda: path.probe() and destination.status["dropped"][reason] > 2)
    warnings = eventually(lambda: destination.warnings)
    assert len(warnings) == 1
    assert word in warnings[0]
    assert path.server.receive(0) is None


@pytest.mark.slow
def test_stuck_http_clients_hold_up_neither_traffic_nor_other_clients(bench):
    path, (source, _) = bench.running_chain()
    openings = [b"", b"GET /metr", b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n" * 50]
    stuck = []
    for number in range(MAX_CONNECTIONS * 3):
        stuck.append(bench.enter_context(socket.create_connection((HOST, source.http_port), PATIENCE)))
        stuck[-1].sendall(openings[number % 3])
    path.carries()
    assert source.get("/healthz") == "ok\n"
    assert stuck[0].recv(1) == b""
    descriptors = source.get("/metrics").partition("\nprocess_open_fds ")[2].split()[0]
    assert float(descriptors) < MAX_CONNECTIONS + 30


@pytest.mark.slow
def test_nodes_that_assume_a_loss_of_one_outlive_traffic_that_is_of_no_flow(bench):
    path, (source, destination) = bench.chain(channel="100%")
    destination.flags["tunnel"] = "another"
    bench.start(source)
    destination.start()

    def has_refused_for_long():
        for _ in range(10):
            path.send(bytes(1200))
        assert destination.process.poll() is None, destination.log
        return destination.status["dropped"]["unknown_tunnel"] > 3

    destination.ready()
    eventually(has_refused_for_long)
    assert source.status["links"][0]["up"]
    assert "bncd_link_loss_ratio" in destination.get("/metrics")
