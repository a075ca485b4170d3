"""`hosts_file`: the block in the file, the names in the block, and both in a real mesh."""

import os
import resource
import threading
from dataclasses import replace
from ipaddress import ip_address

import pytest

from bncd.daemon.host_names import Roll, host_lines, member_addresses
from bncd.daemon.io import hosts_file
from bncd.daemon.io.hosts_file import Block, with_block
from bncd.daemon.settings.loading import load_node
from bncd.lab.graph import Graph
from bncd.lab.machine import wait_until
from bncd.lab.wire import WireModel
from bncd.protocol.config import Ending, TunnelConfig
from tests.protocol.rig import CLEAN, RATE

LINES = ["10.9.0.7 shed.bncd"]
BEGIN, END, OLD = b"# BEGIN bncd a\n", b"# END bncd a\n", b"10.9.0.8 old.bncd\n"
BLOCK = BEGIN + b"10.9.0.7 shed.bncd\n" + END
OTHERS = b"# BEGIN bncd ab\n10.8.0.1 other.bncd\n# END bncd ab\n"
LOCAL, MINE = b"127.0.0.1 localhost # caf\xe9\n", b"10.0.0.1 printer\n"


def crlf(text):
    return text.replace(b"\n", b"\r\n")


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (b"", BLOCK),
        (LOCAL.rstrip(), LOCAL + BLOCK),
        (LOCAL + BEGIN + OLD + END.rstrip(), LOCAL + BLOCK),
        (crlf(LOCAL + BEGIN + OLD + END + MINE), crlf(LOCAL + BLOCK + MINE)),
        (OTHERS + BEGIN + OLD + END + OTHERS, OTHERS + BLOCK + OTHERS),
        (BEGIN + OLD + MINE + OLD + END, BLOCK + MINE),
        (BEGIN + OLD + MINE + OLD, BLOCK + MINE + OLD),
        (LOCAL + OLD + END + MINE, LOCAL + BLOCK + MINE),
        (BEGIN + OLD + OTHERS + END, BLOCK + OTHERS),
        (BLOCK + MINE + BLOCK, BLOCK + MINE),
    ],
    ids=[
        "empty",
        "unended",
        "unended block",
        "crlf",
        "others",
        "line inside",
        "no end",
        "no begin",
        "around",
        "twice",
    ],
)
def test_only_the_block_changes(before, after):
    assert with_block(before, "a", LINES) == after == with_block(after, "a", LINES)


@pytest.fixture
def hosts(tmp_path):
    (tmp_path / "hosts").write_bytes(LOCAL)
    return tmp_path / "hosts"


def test_the_file_stays_the_same_file(hosts):
    hosts.chmod(0o640)
    link, before = hosts.with_name("link"), hosts.stat()
    link.symlink_to(hosts)
    Block(link, "a").write(LINES)
    assert hosts.read_bytes() == LOCAL + BLOCK
    Block(link, "a").write([])
    assert (hosts.read_bytes(), hosts.stat()[:6]) == (LOCAL, before[:6])


def test_a_reader_sees_only_whole_files_while_two_nodes_write(hosts):
    sizes = 1, 250
    hosts.write_bytes(BLOCK + LOCAL)

    def write(owner):
        for size in sizes * 10:
            Block(hosts, owner).write(LINES * size)

    def text(a, b):
        return with_block(with_block(BLOCK + LOCAL, "a", LINES * a), "b", LINES * b)

    writers = [threading.Thread(target=write, args=(owner,)) for owner in "ab"]
    for writer in writers:
        writer.start()
    seen = set()
    while any(writer.is_alive() for writer in writers):
        with hosts.open("rb", buffering=0) as file:
            seen.add(b"".join(iter(lambda: file.read(64), b"")))
        writers[0].join(0.002)
    assert seen <= {text(a, b) for a in sizes for b in (0, *sizes)}
    assert hosts.read_bytes() == text(250, 250)


def test_a_program_that_is_rewriting_the_file_is_waited_for_and_a_reader_is_not(hosts, monkeypatch):
    monkeypatch.setattr(hosts_file, "TRIES", 2)
    with hosts.open("wb") as editor:
        with pytest.raises(OSError, match="another program is changing it"):
            Block(hosts, "a").write(LINES)
        editor.write(MINE)
    with hosts.open():
        Block(hosts, "a").write(LINES)
    assert hosts.read_bytes() == MINE + BLOCK


def test_a_file_that_cannot_grow_stays_as_it_was(hosts):
    hosts.write_bytes(BLOCK + LOCAL)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            Block(hosts, "a").write(LINES * 250)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert hosts.read_bytes() == BLOCK + LOCAL


def test_what_is_no_text_is_left_alone(hosts):
    hosts.write_text("127.0.0.1 localhost\n", encoding="utf-16")
    os.mkfifo(hosts.with_name("pipe"))
    for path in hosts, hosts.with_name("pipe"):
        with pytest.raises(OSError, match="not a file of plain text"):
            Block(path, "a").write(LINES)


def test_a_name_that_is_no_host_name_stays_out():
    bad = ["Shed", "a b", "a_b", "-a", "a-", "a..b", "a.", "café", "a#b", "a\n", "x" * 64, "\u212a"]
    lines, left_out = host_lines({name: [ip_address("10.9.0.7")] for name in ["shed", "Pi-4.barn", *bad]})
    assert (lines, list(left_out)) == (["10.9.0.7 pi-4.barn.bncd", *LINES], bad)


def test_a_member_that_has_gone_keeps_its_name_until_it_is_forgotten_or_its_address_is_taken():
    def at(number):
        return {
            "ip": TunnelConfig(ending=Ending((ip_address(f"10.9.0.{number}"), ip_address(f"fe80::{number}"))))
        }

    def names():
        graph.settle(measured=False), graph.run(0.2)
        found = member_addresses(Roll(graph.mesh("a").topology, graph.mesh("a").roster.absent), {"ip"})
        return {name: address.packed[-1] for name, (address,) in found.items()}

    tunnels = {"a": at(1), "b": at(2), "c": at(3), "x": at(9), "y": at(9)}
    graph = Graph(dict.fromkeys(["ab", "ac", "ax", "ay"], WireModel(CLEAN, RATE, 0.005)), tunnels=tunnels)
    graph.start()
    assert names() == {"a": 1, "b": 2, "c": 3}
    graph.hosts["b"].kill(), graph.hosts["c"].kill()
    assert names() == {"a": 1, "b": 2, "c": 3}
    graph.mesh("a").forget("b", graph.now)
    graph.hosts["y"].reconfigure(replace(graph.hosts["y"].config, tunnels=at(3)))
    assert names() == {"a": 1, "x": 9, "y": 3}


def test_a_node_with_no_map_says_that_it_has_no_names():
    setup = load_node({"insecure": True, "next": "10.0.0.2", "hosts_file": "hosts"}, {})
    assert setup.hosts_file is None
    assert "--hosts-file is ignored" in setup.warnings[-1]


@pytest.mark.slow
def test_members_reach_each_other_by_name(site):
    """Both write to one /etc/hosts, which is a mount of a single file."""
    gate, shed = site.host("gate"), site.host("shed")
    names = site.folder / "names"
    before = names.read_text()
    flags = "--hosts-file=/etc/hosts --tun=bncd0 --tun-address=10.9.0.{0}/24 --tun-address=fd09::{0}/64"
    gate.node(f"--name=gate {flags.format(1)}")
    shed.node(f"--name=shed --peer=gate.local {flags.format(7)}")
    wait_until(lambda: names.read_text().count("fd09::7 shed.bncd") == 2)
    gate.reaches("shed.bncd")
    assert "10.9.0.1" in shed.sh("ping -4 -c1 -w20 gate.bncd")

    names.write_text(before + "10.0.0.1 printer\n")
    wait_until(lambda: names.read_text().count("10.9.0.7 shed.bncd") == 2)
    for host in gate, shed:
        host.process.terminate()
        assert host.process.wait() == 0
    assert names.read_text() == before + "10.0.0.1 printer\n"
