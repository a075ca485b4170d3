"""Peers that are bound to an interface, in namespaces."""

import json
from pathlib import Path

import pytest

from tests.daemon.harness import eventually
from tests.daemon.namespaces import FarHost, isolated, output, replace_file, sh
from tests.daemon.tables import configure, ends, starts
from tools.paths import guide

SERVER, SERVER6 = "10.3.0.1", "fd03::1"


class Modems(FarHost):
    """Uplinks to one server. Each has a default route, and the lowest number has the best."""

    def __init__(self, bench):
        super().__init__(bench)
        self.sh(f"ip address add {SERVER}/32 dev lo; ip address add {SERVER6}/128 dev lo")

    def plug(self, name, number):
        self.join(name, number)
        self.sh(f"ip address add fd0{number}::b/64 dev {name} nodad")
        sh(
            f"ip route add default via 10.{number}.0.2 metric {number}",
            f"ip address add fd0{number}::a/64 dev {name} nodad",
            f"ip route add default via fd0{number}::b metric {number}",
        )

    def tunnels(self, bench, **peers):
        """A tunnel over each peer, which is given as its address and interface. Not started yet."""
        _, (source, destination) = self.chain(bench, None)
        source.flags["app_listen"] = destination.flags["app_target"] = None
        paths = {name: bench.path() for name in peers}
        for path in paths.values():
            path.server = bench.app("10.99.0.1")
        tables = [bound(name, *way) + starts(name, paths[name], name) for name, way in peers.items()]
        configure(bench, source, *tables)
        configure(bench, destination, *(ends(name, path) for name, path in paths.items()))
        return paths.values(), source, destination


def bound(name, address, interface):
    return f'[peers.{name}]\naddress = "{address}"\n' + (f'interface = "{interface}"\n' if interface else "")


def heard_from(node):
    return sorted(link["address"] for link in node.status["links"] if link["silent_seconds"] < 2)


def said_of(node, interface):
    return [
        line.partition(f"interface {interface} ")[2]
        for line in node.log.splitlines()
        if f": interface {interface} " in line
    ]


def sent_by(interface):
    return json.loads(output(f"ip -json -statistics link show {interface}"))[0]["stats64"]["tx"]["bytes"]


@isolated(needs=Modems.NEEDS)
@pytest.mark.slow
def test_two_modems_reach_one_server_and_one_comes_and_goes(bench):
    modems = Modems(bench)
    modems.plug("first", 1)
    (one, two), source, destination = modems.tunnels(bench, one=(SERVER, "first"), two=(SERVER, "second"))
    source.prefix = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]  # as under the systemd unit
    bench.start(source, destination)
    one.flows()
    source.logs("interface second is missing")
    assert heard_from(destination) == ["10.1.0.1:4256"]
    assert source.status["send_errors"]["no_interface"] > 0

    modems.plug("second", 2)
    two.flows()
    assert heard_from(destination) == ["10.1.0.1:4256", "10.2.0.1:4256"]
    before = sent_by("first"), sent_by("second")
    two.carries(200)
    assert sent_by("first") - before[0] < 200 * 200 < sent_by("second") - before[1]

    target_sees = two.server.sender
    sh("ip link delete second")
    eventually(lambda: source.log.count("interface second is missing") == 2)
    two.send(b"held back")
    one.flows()
    assert two.server.receive(0.3) is None

    modems.plug("second", 4)
    two.flows()
    assert two.server.sender == target_sees
    assert [link["address"] for link in destination.status["links"]] == ["10.1.0.1:4256", "10.4.0.1:4256"]
    source.logs("interface second is up, at 10.4.0.1")
    assert "cannot leave" not in source.log
    assert said_of(source, "first") == ["is up, at 10.1.0.1"]
    assert [text for text in said_of(source, "second") if "is up" in text] == [
        "is up, at 10.2.0.1",
        "is up, at 10.4.0.1",
    ]


@isolated(needs=Modems.NEEDS)
@pytest.mark.slow
def test_a_bound_peer_beside_unbound_ones_over_ipv6_and_across_a_reload(bench):
    modems = Modems(bench)
    modems.plug("first", 1)
    modems.plug("second", 2)
    peers = {"any": (SERVER, None), "same": (SERVER, "first"), "six": (SERVER6, "second")}
    paths, source, destination = modems.tunnels(bench, **peers)
    bench.start(source, destination)
    for path in paths:
        path.flows()

    def hosts():
        return [address.rpartition(":")[0] for address in heard_from(destination)]

    assert hosts() == ["10.1.0.1", "10.1.0.1", "[fd02::a]"]
    settings = source.flags["config"]
    settings.write_text(settings.read_text().replace('"second"', '"first"'))
    assert source.reload()
    for path in paths:
        path.flows()
    assert hosts() == ["10.1.0.1", "10.1.0.1", "[fd01::a]"]
    assert "%second" not in output("ss -Hlun")


@isolated(needs=Modems.NEEDS)
@pytest.mark.slow
def test_a_strict_reverse_path_filter_is_named(bench):
    modems = Modems(bench)
    modems.plug("first", 1)
    modems.plug("second", 2)
    mode = Path("/proc/sys/net/ipv4/conf/second/rp_filter")
    Path("/proc/sys/net/ipv4/conf/all/rp_filter").write_text("1")
    mode.write_text("0")
    (path,), source, destination = modems.tunnels(bench, two=(SERVER, "second"))
    bench.start(source, destination)
    source.logs("sysctl net/ipv4/conf/second/rp_filter=2")
    assert not source.status["links"][0]["up"]
    mode.write_text("2")
    path.flows()


@isolated(needs=Modems.NEEDS)
@pytest.mark.slow
def test_the_guides_van_fails_over_to_its_metered_modem_and_back(bench):
    modems = Modems(bench)
    modems.plug("wlan0", 1)
    modems.plug("wwan0", 2)
    replace_file(bench, "/etc/hosts", f"{SERVER} vps.example\n")
    path, (source, destination) = modems.chain(bench, None)
    source.flags["config"] = bench.write("van.toml", guide.settings())
    bench.start(destination)
    bench.start(source)

    def states():
        return [(each["name"], each["state"]) for each in source.tunnel()["paths"]]

    path.flows()
    eventually(lambda: states() == [("wifi", "active"), ("mobile", "standby")])
    target_sees, metered_before = path.server.sender, sent_by("wwan0")
    path.carries(200)
    assert sent_by("wwan0") - metered_before < 200 * 200 / 4

    sh("ip link delete wlan0")
    path.server.answer(b"a reply")
    path.carries(200)
    assert path.client.receive() == b"a reply"
    assert path.server.sender == target_sees
    eventually(lambda: states() == [("wifi", "down"), ("mobile", "active")])
    eventually(lambda: source.tunnel()["confirmed"] == destination.tunnel()["delivered"] > 400)
    metrics = source.get("/metrics")
    assert 'bncd_path_up{tunnel="default"} 1.0' in metrics
    assert 'bncd_subflow_state{path="wifi",state="down",tunnel="default"} 1.0' in metrics
    assert metrics.count("\nbncd_path_hops{") == metrics.count("\nbncd_tunnel_info{") == 1
    delivered = destination.tunnel()["delivered"]
    assert f'bncd_datagram_delay_seconds_count{{tunnel="default"}} {delivered}.0' in destination.get(
        "/metrics"
    )

    modems.plug("wlan0", 4)
    eventually(lambda: path.flows() or states() == [("wifi", "active"), ("mobile", "standby")])
    path.carries()
    assert path.server.sender == target_sees
