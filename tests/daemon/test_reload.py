"""A reload changes in place what it can, and a failed one changes nothing. All on real processes."""

import json
import signal
import socket

import pytest

from tests.daemon.harness import HOST, Path, bncd, eventually, free_port
from tests.daemon.namespaces import isolated, replace_file, skip_without
from tests.daemon.tables import configure, ends, peer, starts
from tools.endpoints.rig import INTERFACE


def listens(name, address):
    return f'[tunnels.{name}]\napp_listen = "{address}"\nnext = "far"\n'


class Pair:
    """Two nodes with the tunnels `a` and `b`, each of which has a client."""

    def __init__(self, bench):
        self.bench, self.near, self.far = bench, bench.node(), bench.node()
        self.a, self.b = bench.path(), bench.path()
        configure(
            bench, self.near, peer("far", self.far), starts("a", self.a, "far"), starts("b", self.b, "far")
        )
        configure(bench, self.far, ends("a", self.a), ends("b", self.b))
        bench.start(self.near, self.far)
        self.a.flows()
        self.b.flows()

    def reload(self, **addresses):
        tunnels = [listens(name, address) for name, address in addresses.items()]
        configure(self.bench, self.near, peer("far", self.far), *tunnels)
        return self.near.reload()


def assert_client_is_remembered(path):
    """It gets a reply before it speaks again, and then appears from the same port as before."""
    seen_from = path.server.sender
    path.server.answer(b"remembered")
    assert path.client.receive() == b"remembered"
    path.flows()
    assert path.server.sender == seen_from


def test_a_failed_reload_keeps_ports_and_clients_and_holds_nothing_new(bench):
    pair, spare, busy = Pair(bench), free_port(), bench.app().address
    a, b = pair.a.entrance, pair.b.entrance
    for addresses in (
        {"a": busy, "b": f"{HOST}:{b}"},
        {"a": f"{HOST}:{spare}", "b": busy},
        {"a": f"*:{a}", "b": busy},
        {"a": f"{HOST}:{b}", "b": f"{HOST}:{a}", "c": busy},
        {"a": f"{HOST}:{a}", "b": f"*:{a}"},  # they overlap, and both are to stay
    ):
        assert not pair.reload(**addresses)
        assert_client_is_remembered(pair.a)
        assert_client_is_remembered(pair.b)
    bench.app(HOST, spare)
    bench.app("127.0.0.2", a)


def test_a_port_moves_to_the_wildcard_and_back_with_its_clients(bench):
    pair = Pair(bench)
    port = pair.a.entrance
    assert pair.reload(a=f"*:{port}")
    assert_client_is_remembered(pair.a)
    assert pair.near.tunnel("a")["clients"] == 1
    Path(bench.app(), port, pair.a.server, "127.0.0.2").flows()

    pair.a.flows()
    assert pair.reload(a=f"{HOST}:{port}")
    assert_client_is_remembered(pair.a)
    bench.app("127.0.0.2", port)
    with socket.socket(type=socket.SOCK_DGRAM) as rival:
        rival.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        with pytest.raises(OSError, match="in use"):
            rival.bind((HOST, port))


def test_two_tunnels_swap_ports_and_a_third_takes_one_over(bench):
    pair = Pair(bench)
    a, b = pair.a, pair.b
    a.entrance, b.entrance = b.entrance, a.entrance
    assert pair.reload(a=f"{HOST}:{a.entrance}", b=f"{HOST}:{b.entrance}")
    assert_client_is_remembered(a)
    assert_client_is_remembered(b)

    c = Path(bench.app(), a.entrance, bench.app())
    configure(bench, pair.far, ends("c", c))
    assert pair.far.reload()
    assert pair.reload(c=f"{HOST}:{c.entrance}")
    c.flows()
    bench.app(HOST, b.entrance)


@pytest.mark.slow
def test_a_target_that_is_spelt_anew_keeps_its_clients_and_another_gets_the_traffic(bench):
    pair, other = Pair(bench), bench.app()
    configure(bench, pair.far, f'[tunnels.a]\napp_target = "localhost:{pair.a.server.port}"\n')
    assert pair.far.reload()
    assert_client_is_remembered(pair.a)

    pair.a.server = other
    configure(bench, pair.far, ends("a", pair.a))
    assert pair.far.reload()
    pair.a.flows()


def test_a_removed_address_falls_out_of_use(bench):
    near, listener, path = bench.node(), bench.app(), bench.path()
    key = 'key_file = "own.key"\n'
    bench.write("own.key", bncd("keygen").stdout)
    configure(bench, near, peer("far", listener, key), starts("t", path, "far"))
    bench.start(near)
    assert listener.receive()

    configure(bench, near, f"[peers.far]\n{key}", starts("t", path, "far"))
    assert near.reload()
    assert [link["address"] for link in near.status["links"]] == [None]
    listener.receive_all(0)
    path.probe()
    assert listener.receive(1.5) is None


@pytest.mark.slow
def test_the_receive_limit_changes_in_place_and_a_bad_folder_changes_nothing(bench):
    far = bench.node()

    def receives(folder, limit):
        configure(bench, far, f'receive_dir = "{folder}"\nreceive_limit = {limit}\n')

    def sends(name):
        file = bench.write(name, "x" * 100)
        return bncd("send", "--key-file", bench.key, "--next", far.address, file).returncode == 0

    receives("first", 10)
    bench.start(far)
    assert not sends("a")
    receives("first", 1000)
    assert far.reload()
    receives("key/under-a-file", 10)
    assert not far.reload()
    assert sends("a")
    receives("second", 1000)
    assert far.reload()
    assert sends("b")
    stored = sorted(str(path.relative_to(bench.folder)) for path in bench.folder.glob("*/[ab]"))
    assert stored == ["first/a", "second/b"]


@isolated()
@pytest.mark.slow
def test_traffic_flows_while_a_reload_waits_for_a_name(bench):
    replace_file(bench, "/etc/resolv.conf", f"nameserver {HOST}\noptions timeout:30 attempts:5\n")
    name_server, pair = bench.app(HOST, 53), Pair(bench)
    configure(bench, pair.near, peer("far", pair.far), listens("a", f"slow.test:{free_port()}"))
    pair.near.process.send_signal(signal.SIGHUP)
    assert name_server.receive()
    pair.a.carries()
    assert pair.near.status["reloads"] == {"ok": 0, "failed": 0}


@isolated()
@pytest.mark.slow
def test_an_address_that_is_replaced_by_an_unknown_name_falls_out_of_use(bench):
    replace_file(bench, "/etc/resolv.conf", f"nameserver {HOST}\n")
    pair = Pair(bench)
    configure(bench, pair.near, '[peers.far]\naddress = "unknown.test"\n', starts("a", pair.a, "far"))
    assert pair.near.reload()
    eventually(lambda: pair.near.status["links"][0]["address"] is None)


class TunNode:
    """A node with an interface, through which the user has added a route."""

    def __init__(self, bench):
        self.bench, self.node = bench, bench.node()
        self.node.isolate()
        self._write(["10.9.0.1/24", "fd09::1/64"])
        bench.start(self.node)
        self.node.sh(f"ip route add 10.77.0.0/16 dev {INTERFACE}")

    def reload(self, *arguments, **options):
        self._write(*arguments, **options)
        return self.node.reload()

    def addresses(self):
        """Of each interface but loopback."""
        return {
            link["ifname"]: {
                f"{each['local']}/{each['prefixlen']}"
                for each in link["addr_info"]
                if each["scope"] == "global"
            }
            for link in json.loads(self.node.output("ip", "-json", "address"))
            if link["ifname"].startswith("bncd")
        }

    def has_route(self):
        return INTERFACE in self.node.output("ip", "route", "show", "10.77.0.0/16")

    def _write(self, addresses, tunnel="t", interface=INTERFACE, more=""):
        table = f'[tunnels.{tunnel}]\ntun = "{interface}"\ntun_address = {addresses}\n'
        configure(self.bench, self.node, table, more)


@pytest.fixture
def tun_node(bench):
    skip_without()
    return TunNode(bench)


@pytest.mark.slow
def test_a_failed_reload_leaves_the_interface_and_its_routes(tun_node):
    before = tun_node.addresses()
    busy_port = f'[tunnels.u]\napp_listen = "{HOST}:{tun_node.node.port}"\nnext = "{HOST}:9"\n'
    assert not tun_node.reload(["10.8.0.1/24"], more=busy_port)
    assert not tun_node.reload(["10.8.0.1/24"], interface="bncd1", more=busy_port)
    assert not tun_node.reload(["10.8.0.1/24", "ff02::1/64"])  # the kernel refuses the second
    assert tun_node.addresses() == before == {INTERFACE: {"10.9.0.1/24", "fd09::1/64"}}
    assert tun_node.has_route()


@pytest.mark.slow
def test_an_interface_changes_its_addresses_and_its_tunnel_in_place(tun_node):
    for tunnel, addresses in (("t", ["10.9.0.5/24", "fd09::1/48"]), ("other", ["10.8.0.1/24"])):
        assert tun_node.reload(addresses, tunnel)
        assert tun_node.addresses() == {INTERFACE: set(addresses)}
        assert tun_node.has_route()
    assert tun_node.reload(["10.8.0.1/24"], interface="bncd1")
    assert tun_node.addresses() == {"bncd1": {"10.8.0.1/24"}}
