"""What applications see of a running chain."""

import itertools
import random
import signal
import time

import pytest

from tests.daemon.harness import PATIENCE, Bench, check_logs, eventually


@pytest.fixture(scope="module")
def lossy_chain(tmp_path_factory):
    with Bench(tmp_path_factory.mktemp("chain")) as bench:
        yield bench, *bench.running_chain(hops=2, loss=0.2)
    check_logs(bench)


@pytest.mark.parametrize("size", [0, 1, 1200, 1473, 9001, 65_507])
def test_a_lone_datagram_and_its_reply_cross_whole(lossy_chain, size):
    _, path, _ = lossy_chain
    question, answer = random.randbytes(size), random.randbytes(size)
    path.send(question)
    assert path.server.receive() == question
    path.server.answer(answer)
    assert path.client.receive() == answer


def test_datagrams_arrive_once_and_in_order(lossy_chain):
    _, path, _ = lossy_chain
    path.carries(150)
    assert path.server.receive_all() == []


def test_each_client_has_its_own_port_and_its_own_replies(lossy_chain):
    bench, path, _ = lossy_chain
    clients = [bench.app() for _ in range(5)]
    seen_from = {}
    for number, client in itertools.chain(enumerate(clients), enumerate(clients)):
        client.send(bytes([number]), path.entrance)
        assert path.server.receive() == bytes([number])
        assert seen_from.setdefault(number, path.server.sender) == path.server.sender
    assert len(set(seen_from.values())) == len(clients)

    for number, sender in seen_from.items():
        path.server.socket.sendto(b"for %d" % number, sender)
    assert [client.receive() for client in clients] == [b"for %d" % number for number in seen_from]


@pytest.mark.slow
def test_overload_is_shed_and_the_link_keeps_to_its_rate(bench):
    path, (source, _) = bench.running_chain(loss=0, rate="1mbit", latency="1s")
    sent = []
    source.wire.tap = sent.append
    started = time.monotonic()
    for number in range(1500):
        path.send(number.to_bytes(2) * 500)
        time.sleep(0.0005)
    arrived = path.server.receive_all(1.0)
    seconds = time.monotonic() - started

    assert source.tunnel()["shed"] > 0
    assert arrived
    assert arrived == sorted(set(arrived))
    assert all(datagram == datagram[:2] * 500 for datagram in arrived)
    assert sum(len(packet) + 28 for packet in sent) < seconds * 1e6 / 8
    path.flows()


def test_sigterm_sends_what_is_queued(bench):
    path, (source, _) = bench.running_chain(rate="400kbit")
    datagrams = [random.randbytes(30) for _ in range(500)]
    for datagram in datagrams:
        path.send(datagram)
    source.process.terminate()
    assert source.process.wait(PATIENCE) == 0
    assert [path.server.receive() for _ in datagrams] == datagrams


def test_the_drain_ends_when_nobody_confirms(bench):
    path, (source, destination) = bench.running_chain(latency="1s")
    destination.kill()
    path.send(b"never confirmed")
    source.process.send_signal(signal.SIGINT)
    assert source.process.wait(PATIENCE) == 0


@pytest.mark.slow
def test_a_one_way_chain(bench):
    path, nodes = bench.chain(feedback="off", channel="5%", hops=1, latency="500ms")
    bench.start(*nodes)
    eventually(lambda: path.probe() and path.server.receive(0.1))
    assert nodes[1].status["links"][0]["out"]["packets"] == 0
