"""The tables of UDP clients, when clients come and go as those of a name server do."""

import resource
from pathlib import Path
from types import SimpleNamespace

import pytest

from bncd.daemon.endpoints.udp_clients import (
    CLIENT_NUMBERS,
    MAX_CLIENTS,
    REST_SECONDS,
    STEADY_TURNS,
    Client,
    evict,
)
from bncd.daemon.endpoints.udp_entrance import UdpEntrance
from bncd.daemon.io.drops import DropCounter
from bncd.daemon.settings.values import Address
from bncd.protocol.config import Route
from bncd.protocol.status import Delivery
from tests.daemon.harness import HOST, App, eventually, free_port
from tests.daemon.namespaces import isolated


class RecordingPort(SimpleNamespace):
    def __init__(self):
        super().__init__(
            drops=DropCounter(), evictions=0, sent=[], watch=lambda *_: None, warn=lambda *_: None
        )

    def submit(self, messages, _arrived, _lane):
        self.sent += messages


def test_the_idlest_go_first_and_steady_clients_last_unless_they_fill_the_table():
    port, steady = RecordingPort(), Client(active_at=-1, turns=STEADY_TURNS)
    passing = {number: Client(active_at=number, turns=1) for number in range(40)}
    assert evict({"steady": steady} | passing, port, 50, "") == [0, 1, 2]
    assert evict(dict.fromkeys(range(100, 140), steady) | passing, port, 50, "") == [*range(100, 106)]
    assert port.evictions == 9


@pytest.mark.slow
def test_a_number_is_not_used_again_while_answers_can_come_for_it(bench):
    port = RecordingPort()
    entrance = UdpEntrance(port, bench.app().socket, Address(HOST, 1))

    def call(number, now):
        entrance._accept([b""], Route((f"10.0.{number >> 15}.1", number & 0x7FFF)), now)

    for number in range(CLIENT_NUMBERS + 10):
        call(number, number / 10_000)
    assert len(port.sent) == len(set(port.sent)) == CLIENT_NUMBERS
    assert port.drops["too_many_clients"] == 10
    assert port.evictions == CLIENT_NUMBERS - entrance.clients >= CLIENT_NUMBERS - MAX_CLIENTS

    answer = Delivery("default", 1, port.sent[:1], is_reply=True)
    entrance.receive(answer, answer.messages, REST_SECONDS)  # the first client is still being answered
    entrance.tidy(REST_SECONDS + 1)
    call(CLIENT_NUMBERS, REST_SECONDS + 1)
    assert port.sent[-1] == port.sent[1]


class Crowd:
    """Clients that each ask once, and a server that answers when told to."""

    def __init__(self, bench, path):
        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 20_000), hard))
        self.bench, self.path, self.clients, self.seen_from = bench, path, [], {}
        self._port = free_port()

    def ask(self, count):
        numbers = range(len(self.clients), len(self.clients) + count)
        for number in numbers:
            client = App(f"127.1.{number // 200}.{number % 200 + 1}", self._port)
            client.socket.setblocking(False)
            self.bench.callback(client.close)
            self.clients.append(client)
            client.send(b"%d" % number, self.path.entrance)

    def hear(self, count):
        for _ in range(count):
            number = int(self.path.server.receive())
            self.seen_from[number] = self.path.server.sender

    def answer(self):
        """Returns how many clients got their answer. None may get another's."""
        for number, sender in self.seen_from.items():
            self.path.server.socket.sendto(b"%d" % number, sender)
        self.path.flows()
        self.path.flows()
        answers = [(b"%d" % number, waiting(client)) for number, client in enumerate(self.clients)]
        assert all(got in ([], [own]) for own, got in answers)
        return sum(len(got) for _, got in answers)


def waiting(client):
    datagrams = []
    try:
        while True:
            datagrams.append(client.socket.recv(100))
    except BlockingIOError:
        return datagrams


@pytest.mark.slow
def test_three_thousand_clients_get_their_own_late_answers(bench):
    path, nodes = bench.running_chain()
    steady_from, crowd = path.server.sender, Crowd(bench, path)
    for _ in range(30):
        crowd.ask(100)
        crowd.hear(100)
    assert crowd.answer() == 3000
    assert path.server.sender == steady_from
    assert [node.tunnel()["evicted"] for node in nodes] == [0, 0]


@isolated(needs="prlimit --version")
@pytest.mark.slow
def test_a_destination_that_is_short_of_ports_and_files_counts_and_never_misdelivers(bench):
    path, (source, destination) = bench.chain()
    destination.prefix = ["prlimit", "--nofile=256"]
    bench.start(source, destination)
    for _ in range(STEADY_TURNS):
        path.flows()
    steady_from, crowd = path.server.sender, Crowd(bench, path)
    port_range = Path("/proc/sys/net/ipv4/ip_local_port_range")
    port_range.write_text("61000 61999")
    for _ in range(8):
        crowd.ask(50)
        crowd.hear(50)

    assert len(set(crowd.seen_from.values())) == 400
    assert crowd.answer() + destination.tunnel()["evicted"] == 400
    assert path.server.sender == steady_from
    destination.logs("may open only 256 files")

    port_range.write_text("{1} {1}".format(*crowd.seen_from[0]))
    crowd.ask(1)
    path.flows()  # delivery is ordered, so the destination has dealt with the new client
    port_range.write_text("61000 61999")  # each request for the status needs a port too
    eventually(lambda: destination.tunnel()["dropped"]["too_many_clients"] == 1)
