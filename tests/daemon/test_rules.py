"""The owner's file of rules, the answers that get back past them, and real members that keep to them."""

import codecs
import errno
import socket
from ipaddress import ip_address, ip_network
from types import SimpleNamespace

import pytest

from bncd.daemon.endpoints.endpoint import Kind
from bncd.daemon.endpoints.ip import filter as ip_filter
from bncd.daemon.endpoints.ip.packets import ipv4_message, unreachable
from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.rules_file import describe, read_rules
from bncd.lab.machine import BNCD, PATIENCE, wait_until
from bncd.protocol.identity.keys import KeyPairs
from bncd.protocol.identity.owner import Owner
from bncd.protocol.wire.rules import Rule, Service
from bncd.protocol.wire.statements import Grant

RULES = """\
[[allow]]
from = "staff"
to = ["shed"]
reach = ["host", "192.168.7.0/24"]   # the printer too

[[allow]]
from = "shed, gate"
to = "*"
tunnels = "camera"
"""


def read(tmp_path, content):
    owner, public = Owner(bytes(32), b""), KeyPairs(bytes(64)).public
    members = [
        owner.certify("gate", public, Grant(groups=("staff",))),
        owner.certify("shed", public, Grant()),
    ]
    (tmp_path / "rules.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_rules(tmp_path / "rules.toml", members)


@pytest.mark.parametrize(
    "content",
    [RULES, codecs.BOM_UTF8 + RULES.replace("\n", " \r\n").encode(), RULES.encode("utf-16")],
    ids=range(3),
)
def test_a_file_of_rules_is_read_however_it_was_saved(tmp_path, content):
    first, second = read(tmp_path, content)
    assert first == Rule(("staff",), ("shed",), ("*",), (Service.HOST,), (ip_network("192.168.7.0/24"),))
    assert describe(second) == "shed, gate may reach everything at every member, by the tunnels camera"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"staff"', '"Staff"', "rule 1: no member or group is named Staff; did you mean staff?"),
        ("reach =", "reaches =", "no key named reaches; did you mean reach?"),
        ('to = "*"', "", "rule 2: to is missing"),
        ('["shed"]', "[]", "to must list from 1"),
        ('["shed"]', "7", "to takes a name in quotes"),
        ('"host"', '"ssh"', "reach takes host, apps, inbox, status or a network"),
        ("7.0/24", "7.2/24", "write 192.168.7.0/24, or 192.168.7.2 alone"),
        ("[[allow]]", "[[deny]]", "each rule begins with a line [[allow]], and not deny"),
        (RULES, "# all are gone", "has no rule; to let every member reach every other"),
        (RULES, RULES * 128, "beyond the limit"),
    ],
    ids=range(10),
)
def test_a_slip_is_named_and_never_taken_for_a_rule(tmp_path, old, new, message):
    with pytest.raises(SettingsError) as raised:
        read(tmp_path, RULES.replace(old, new))
    assert message in str(raised.value)


# Answers

HERE, THERE, SECRET = (ip_address(f"10.9.0.{number}").packed for number in (1, 2, 3))
UDP, TCP, ICMP, GRE = socket.IPPROTO_UDP, socket.IPPROTO_TCP, socket.IPPROTO_ICMP, socket.IPPROTO_GRE


def ports(source, destination, flags=0):
    return source.to_bytes(2) + destination.to_bytes(2) + bytes(9) + bytes([flags]) + bytes(6)


def ipv6(protocol, body):
    return Kind.IP + b"\x60" + bytes(5) + bytes([protocol, 64]) + THERE * 4 + HERE * 4 + body


def one_way_filter():
    """This node may reach THERE, which may reach nothing here."""
    access = SimpleNamespace(
        admits=lambda *_: False, may_reach=lambda _, wanted: wanted[:4] == THERE, refuse=lambda *_: None
    )
    tested = ip_filter.Filter(SimpleNamespace(access=access))
    for far in THERE, SECRET:
        tested.note_sent(
            [ipv4_message(HERE, far, UDP, ports(5000, 53)), ipv4_message(HERE, far, GRE, bytes(8))], 0
        )
    return tested


ARRIVALS = {
    "an answer by UDP": (ipv4_message(THERE, HERE, UDP, ports(53, 5000)), True),
    "UDP to another port": (ipv4_message(THERE, HERE, UDP, ports(53, 5001)), False),
    "an answer from where this node may not send": (ipv4_message(SECRET, HERE, UDP, ports(53, 5000)), False),
    "an answer with no ports": (ipv4_message(THERE, HERE, GRE, b"any bytes"), True),
    "SYN and ACK": (ipv4_message(THERE, HERE, TCP, ports(22, 5000, 0x12)), True),
    "SYN": (ipv4_message(THERE, HERE, TCP, ports(5000, 22, 0x02)), False),
    "SYN with ECN": (ipv4_message(THERE, HERE, TCP, ports(5000, 22, 0xC2)), False),
    "TCP whose flags are in a later fragment": (ipv4_message(THERE, HERE, TCP, bytes(8)), False),
    "SYN behind a fragment header": (ipv6(44, bytes([TCP, 0, 0, 1]) + bytes(4) + ports(1, 22, 0x02)), False),
    "SYN behind options": (ipv6(60, bytes([TCP]) + bytes(7) + ports(1, 22, 0x02)), False),
    "a later fragment": (ipv6(44, bytes([UDP, 0, 5, 0]) + bytes(20)), True),
    "an echo reply": (ipv4_message(THERE, HERE, ICMP, bytes(8)), True),
    "an echo request": (ipv4_message(THERE, HERE, ICMP, b"\x08" + bytes(7)), False),
    "a refusal": (unreachable(ipv4_message(HERE, SECRET, UDP, ports(1, 2)), is_prohibited=True), True),
}


@pytest.mark.parametrize("case", ARRIVALS)
def test_only_answers_get_back_from_a_member_that_may_not_send_here(case):
    packet, is_answer = ARRIVALS[case]
    assert one_way_filter().sift(1, [packet], 1) == (([packet], []) if is_answer else ([], [packet]))


@pytest.mark.parametrize("may_reach_host", [False, True])
def test_a_way_out_does_not_open_the_gateways_other_addresses(may_reach_host):
    access = SimpleNamespace(
        admits=lambda _, wanted: may_reach_host or wanted is not Service.HOST,
        may_reach=lambda *_: False,
        refuse=lambda *_: None,
    )
    tested, on_its_lan = ip_filter.Filter(SimpleNamespace(access=access)), ip_address("192.168.7.1")
    tested.observe([on_its_lan])
    to_host, beyond = (
        ipv4_message(THERE, each.packed, TCP, ports(5000, 22, 0x02)) for each in (on_its_lan, on_its_lan + 1)
    )
    assert tested.sift(1, [beyond, to_host], 1)[0] == [beyond] + [to_host] * may_reach_host


def test_exchanges_are_forgotten_in_time_and_bounded_in_number(monkeypatch):
    answer, tested = ARRIVALS["an answer by UDP"][0], one_way_filter()
    assert tested.sift(1, [answer], ip_filter.EXCHANGE_SECONDS)[0] == []
    monkeypatch.setattr(ip_filter, "MAX_EXCHANGES", 3)
    tested.note_sent([], 1)
    assert tested.sift(1, [answer], 1)[0] == []


# Real members


@pytest.mark.slow
def test_real_members_keep_to_the_rules_and_both_ends_say_why(site):
    gate, shed = site.host("gate"), site.host("shed")
    farm, inbox = site.folder / "farm", site.folder / "inbox"
    inbox.mkdir()
    gate.output(*BNCD, "mesh", "init", farm)
    for host, more in (gate, "--group=staff"), (shed, "--group=barns"):
        gate.output(*BNCD, "mesh", "invite", farm, host.name, more, f"--out={farm / host.name}.key")
        host.flags["key_file"] = f"{farm / host.name}.key"
    gate.node("--tun=bncd0 --tcp=split --latency=5s --peer=shed.local")
    shed.node(f"--tun=bncd0 --tcp=split --latency=5s --receive-dir={inbox}")
    shed.reaches("10.9.0.1")

    (rules := site.folder / "rules.toml").write_text(
        '[[allow]]\nfrom = "staff"\nto = "barns"\nreach = "host"\n'
    )
    said = gate.output(*BNCD, "mesh", "rules", farm, rules)
    assert "staff may reach host at barns\nHeard: gate, shed" in said
    gate.reaches("10.9.0.2")
    assert "filtered" in shed.run("ping", "-c1", "-W20", "10.9.0.1").stdout
    gate.logs("do not let shed reach 10.9.0.1 at this node")
    shed.logs("do not let this node reach 10.9.0.1 at gate")
    wait_until(lambda: shed.status["dropped"]["rules"] == gate.status["dropped"]["rules"] == 1)
    assert "do not let shed reach 10.9.0.1" in gate.status["problems"][0]

    with gate.open_socket(socket.SOCK_STREAM) as closed, shed.open_socket(socket.SOCK_STREAM) as server:
        for each in closed, server:
            each.bind(("", 7000))
            each.listen()
        with gate.open_socket(socket.SOCK_STREAM) as client, shed.open_socket(socket.SOCK_STREAM) as intruder:
            for each in server, client, intruder:
                each.settimeout(PATIENCE)
            client.connect(("10.9.0.2", 7000))
            with server.accept()[0] as accepted:
                accepted.sendall(b"an answer")
                assert client.recv(9) == b"an answer"
            assert intruder.connect_ex(("10.9.0.1", 7000)) == errno.EHOSTUNREACH

    sent = gate.run(*BNCD, "send", rules, "--to=shed", f"--key-file={farm}/gate.key")
    assert (sent.returncode, list(inbox.glob("*.toml"))) == (1, [])
    assert "do not let this node reach the inbox of shed" in sent.stderr
    sent = gate.run(*BNCD, "send", rules, "--to=all", f"--key-file={farm}/gate.key")
    assert (sent.returncode, list(inbox.glob("*.toml"))) == (1, [])
    assert "warning: to shed: the mesh's rules" in sent.stderr
