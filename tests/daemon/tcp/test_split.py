"""`tcp = "split"`, between real nodes in namespaces."""

import errno
import resource
import signal
import socket
import sys

import pytest

from bncd.daemon.endpoints.udp_exit import SPARE_DESCRIPTORS
from bncd.lab.machine import wait_until
from tests.daemon.namespaces import skip_without
from tests.daemon.tcp.support import assert_reset, ended, exchange, finish, held, read, reset
from tools.endpoints.programs import WEB_SERVER
from tools.endpoints.rig import wait_for_port

LANS = "192.168.0.0/16,fd01::/16"
GATE, SHED, PRINTER, VAN = "10.9.0.1", "10.9.0.2", "192.168.7.2", "10.9.0.9"


def flags(number, *more):
    tun = f"--config=bncd.toml --latency=2s --tun=bncd0 --tun-address=10.9.0.{number}/24,fd09::{number}/64"
    return " ".join([tun, *more])


def member(name, number, lan, *more):
    return flags(number, f"--name={name} --route={LANS} --offer=192.168.{lan}.0/24,fd01:{lan}::/64", *more)


def set_tcp(host, value):
    (host.folder / "bncd.toml").write_text(f'tcp = "{value}"\n')


def start_van(van):
    van.node(flags(9, "--next=gate.local --tcp-listen=8000"))
    van.reaches(GATE)


@pytest.fixture(scope="module")
def hosts(module_site):
    """Two members, each with a LAN, and a van that calls the gate as its hub."""
    skip_without("curl", "nft")
    site = module_site
    gate, shed, van = map(site.host, ("gate", "shed", "van"))
    laptop, _ = site.device("laptop", gate, 6), site.device("printer", shed, 7)
    for host in (gate, shed, van):
        host.sh("sysctl -q net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1")
        set_tcp(host, "split")
    (
        gate.node(member("gate", 1, 6, "--tcp-target=localhost:8000")),
        shed.node(member("shed", 2, 7, "--peer=gate.local")),
    )
    start_van(van)
    laptop.reaches(PRINTER), laptop.reaches("fd01:7::2")
    return site.hosts


@pytest.fixture(autouse=True)
def _no_earlier_connections(hosts):
    """The tests share their nodes, which hold a connection for a round trip after its sockets close."""
    nodes = [hosts[name] for name in ("gate", "shed", "van")]
    wait_until(lambda: not any(map(held, nodes)), "earlier connections to end")


@pytest.fixture
def gate(hosts):
    return hosts["gate"]


@pytest.fixture
def cramped_van(hosts):
    """It may open only a few more files, for the length of a test."""
    pid = hosts["van"].process.pid
    soft, hard = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (SPARE_DESCRIPTORS + 40, hard))
    yield hosts["van"]
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (soft, hard))


@pytest.fixture
def firewall():
    """Gives a host one chain of rules for the length of a test."""
    guarded = []

    def add(host, hook, rules):
        guarded.append(host)
        host.output(
            "nft", f"table inet wall {{ chain {hook} {{ type filter hook {hook} priority 0; {rules}; }}; }}"
        )

    yield add
    for host in set(guarded):
        host.output("nft", "flush ruleset")


@pytest.mark.parametrize(
    ("near", "far", "address"),
    [
        ("gate", "shed", SHED),
        ("shed", "gate", "fd09::1"),
        ("laptop", "printer", PRINTER),
        ("laptop", "printer", "fd01:7::2"),
        ("van", "gate", GATE),
        ("gate", "van", "fd09::9"),
    ],
)
def test_the_nodes_carry_the_bytes_and_the_server_sees_the_clients_address(
    hosts, gate, sockets, near, far, address
):
    before = ended(gate, "finished")
    client, server = sockets.connect(hosts[near], sockets.listen(hosts[far], address))
    assert server.getpeername() == client.getsockname()
    exchange(client, server)
    finish(client, server)
    wait_until(lambda: ended(gate, "finished") == before + 1, "a split connection to finish")


@pytest.mark.parametrize("address", [SHED, "fd01:7::2"])
def test_a_refusal_stays_a_refusal(hosts, gate, sockets, address):
    before = ended(gate, "refused")
    assert sockets.new(hosts["laptop"], address).connect_ex((address, 9)) == errno.ECONNREFUSED
    assert ended(gate, "refused") == before + 1


def test_curl_makes_many_short_connections_split_and_forwarded(hosts, gate):
    van, before = hosts["van"], ended(gate, "finished")
    (gate.folder / "page").write_text(page := "".join(map(str, range(1000))))
    gate.spawn(sys.executable, "-Sc", WEB_SERVER)
    wait_for_port(gate, 8000)
    urls = f"http://{{{GATE},127.0.0.1}}:8000/page?[1-100]"
    van.output("curl", "--noproxy", "*", "-f", "--parallel", "--parallel-immediate", urls, "-o", "page-#1-#2")
    assert [each.read_text() for each in van.folder.glob("page-*")] == [page] * 200
    wait_until(lambda: ended(gate, "finished") == before + 200, "all to finish")


def test_a_reset_crosses_behind_the_last_bytes(hosts, gate, sockets):
    listener = sockets.listen(hosts["printer"], PRINTER)
    for order in (1, -1):
        leaving, staying = sockets.connect(gate, listener)[::order]
        leaving.sendall(b"out of paper")
        reset(leaving)
        assert read(staying, 12) == b"out of paper"
        assert_reset(staying)


def test_a_half_close_leaves_the_other_way_open(hosts, gate, sockets):
    listener = sockets.listen(hosts["shed"], SHED)
    for order in (1, -1):
        first, second = sockets.connect(gate, listener)[::order]
        first.shutdown(socket.SHUT_WR)
        assert second.recv(1) == b""
        second.sendall(b"still here")
        second.close()
        assert read(first, 99) == b"still here"


def test_a_client_with_no_options_and_a_narrow_lan_are_served(hosts, gate, sockets):
    """The shed answers the first full segments with ICMP errors, which must find the node's own socket."""
    laptop, shed = hosts["laptop"], hosts["shed"]
    options = "sysctl -q net.ipv4.tcp_window_scaling={0} net.ipv4.tcp_timestamps={0} net.ipv4.tcp_sack={0}"
    laptop.sh(options.format(0))
    for address in (PRINTER, "fd01:7::2"):
        shed.sh(f"ip route add {address} dev eth0 mtu lock 1280")
        exchange(*sockets.connect(laptop, sockets.listen(hosts["printer"], address)))
    assert held(gate) == 2
    laptop.sh(options.format(1))


def test_the_far_hosts_firewall_holds_and_a_strict_one_at_either_end_is_no_obstacle(
    hosts, gate, sockets, firewall
):
    shed = hosts["shed"]
    allowed, rejected, dropped = (sockets.listen(shed, SHED, port) for port in (22, 23, 24))
    strict = 'iifname != "bncd0" accept; ct state established,related accept; ct state invalid drop; {} drop'
    rules = "tcp dport 22 accept; tcp dport 23 reject with icmpx admin-prohibited;"
    firewall(gate, "input", strict.format("")), firewall(shed, "input", strict.format(rules))
    exchange(*sockets.connect(gate, allowed))
    assert held(gate) == 1
    assert sockets.new(gate, SHED).connect_ex(rejected.getsockname()) == errno.EHOSTUNREACH
    assert_never_connects(sockets.new(gate, SHED), dropped)


def assert_never_connects(client, listener):
    client.settimeout(0.5)
    with pytest.raises(TimeoutError):
        client.connect(listener.getsockname())
    listener.setblocking(False)
    with pytest.raises(BlockingIOError):
        listener.accept()


@pytest.mark.slow
def test_a_client_reaches_no_loopback_and_cannot_use_anothers_address(hosts, sockets):
    gate, van = hosts["gate"], hosts["van"]
    van.sh("sysctl -q net.ipv4.conf.bncd0.route_localnet=1; ip route add 127.0.0.7 dev bncd0 table local")
    assert_never_connects(sockets.new(van, GATE), sockets.listen(gate, "127.0.0.7"))
    assert held(van) == 1

    before, posing = ended(van, "plain"), sockets.new(van, GATE)
    van.sh(f"ip address add {SHED} dev lo")
    posing.bind((SHED, 0))
    assert_never_connects(posing, sockets.listen(gate, GATE))
    gate.logs(f"a client sends packets from {SHED}")
    assert ended(van, "plain") > before
    van.sh(f"ip address delete {SHED}/32 dev lo")
    van.kill(), start_van(van)  # it is rid of both attempts, and the gate of the first


def test_a_firewall_that_stops_a_nodes_own_socket_leaves_plain_packets(hosts, sockets, firewall):
    gate, shed = hosts["gate"], hosts["shed"]
    firewall(shed, "output", 'oifname "bncd0" tcp dport 4256 drop')
    exchange(*sockets.connect(gate, sockets.listen(shed, SHED)))
    exchange(*sockets.connect(shed, sockets.listen(gate, GATE)))
    shed.logs("a firewall stops this node's own TCP to port 4256 on bncd0")


def test_where_the_far_node_does_not_split_packets_go_plain_and_a_reload_breaks_nothing(hosts, sockets):
    gate, shed = hosts["gate"], hosts["shed"]
    listener = sockets.listen(shed, SHED)
    earlier = sockets.connect(gate, listener)
    set_tcp(shed, "packets")
    assert shed.reload()
    later = sockets.connect(gate, listener)
    gate.logs("the far end does not split them")
    set_tcp(shed, "split")
    assert shed.reload()
    exchange(*earlier), exchange(*later)
    assert held(shed) == 1


def test_past_the_bound_a_connection_goes_on_as_plain_packets(gate, cramped_van, sockets):
    van = cramped_van
    here, there = sockets.listen(van, VAN), sockets.listen(gate, GATE)
    pairs = [sockets.connect(*each) for each in [(van, there), (gate, here)] * 20]
    for pair in pairs:
        exchange(*pair, size=100)
    assert 0 < held(van) < 40
    assert held(van) + ended(van, "plain") == 40


@pytest.mark.slow
def test_a_node_that_stops_resets_both_ends_and_one_that_is_killed_leaves_nothing_behind(hosts, sockets):
    gate, van = hosts["gate"], hosts["van"]
    listener = sockets.listen(gate, GATE)
    client, server = sockets.connect(van, listener)
    van.process.send_signal(signal.SIGTERM)
    assert_reset(client), assert_reset(server)
    van.process.wait()

    state = "nft list ruleset; ip rule; ip -6 rule; ip route show table all; ss -Htan dport = 4256"
    before = van.sh(state)
    start_van(van)
    _, server = sockets.connect(van, listener)
    van.kill()
    assert van.sh(state) == before
    start_van(van)
    server.sendall(b"anyone?")
    assert_reset(server)


@pytest.mark.slow
def test_a_members_restart_resets_the_applications_at_both_ends(hosts, sockets):
    gate, shed = hosts["gate"], hosts["shed"]
    client, server = sockets.connect(gate, sockets.listen(hosts["printer"], PRINTER))
    shed.kill()
    client.sendall(b"anyone?")
    shed.node(member("shed", 2, 7, "--peer=gate.local"))
    assert_reset(client), assert_reset(server)
    gate.logs("the other node has restarted")
