"""Several tunnels on one node, and settings that change while it runs."""

import socket

import pytest

from bncd.daemon.settings.keys import new_key
from tests.daemon.harness import HOST, PATIENCE, eventually
from tests.daemon.tables import configure, ends, passes, peer, starts


@pytest.mark.slow
def test_one_node_is_source_relay_and_destination_with_a_key_for_each_peer(bench):
    west, hub, east = bench.node(), bench.node(), bench.node(key_file=bench.write("east.key", new_key()))
    across, back, inward, outward = paths = [bench.path() for _ in range(4)]
    configure(
        bench,
        west,
        peer("hub", hub),
        starts("across", across, "hub"),
        starts("inward", inward, "hub"),
        ends("back", back),
    )
    configure(
        bench,
        hub,
        peer("west", west),
        peer("east", east, 'key_file = "east.key"\nrate = "2mbit"\nmtu = 600'),
        passes("across", "east"),
        passes("back", "west"),
        ends("inward", inward),
        starts("outward", outward, "east"),
    )
    configure(
        bench,
        east,
        peer("hub", hub),
        ends("across", across),
        ends("outward", outward),
        starts("back", back, "hub"),
    )
    bench.start(west, hub, east)

    eventually(lambda: across.probe() and west.tunnel("across")["path"]["row_bytes"] < 600, "smaller rows")
    for path in paths:
        path.flows()
        path.carries()
    links = {link["peer"]: link for link in hub.status["links"]}
    assert set(links) == {"west", "east"}
    assert links["east"]["rate_limit_bytes_per_second"] == 250_000
    assert links["east"]["mtu_bytes"] <= 600


def test_a_next_hop_with_no_address_calls_in_with_its_own_key(bench):
    base, van = bench.node(), bench.node(key_file=bench.write("van.key", new_key()))
    path = bench.path()
    configure(bench, base, '[peers.van]\nkey_file = "van.key"\n', starts("t", path, "van"))
    configure(bench, van, peer("base", base), ends("t", path))
    bench.start(base, van)
    path.flows()
    assert [(link["peer"], link["address"]) for link in base.status["links"]] == [("van", van.address)]


def test_a_reload_changes_what_changed_and_bad_settings_change_nothing(bench):
    near, far = bench.node(), bench.node()
    kept, added = bench.path(), bench.path()
    base = peer("far", far) + starts("kept", kept, "far")
    configure(bench, near, base)
    configure(bench, far, ends("kept", kept), ends("added", added))
    bench.start(near, far)
    kept.flows()
    client_as_seen = kept.server.sender

    def reloads(*tables):
        configure(bench, near, *tables)
        kept.send(b"in flight")
        taken = near.reload()
        assert kept.server.receive() == b"in flight"
        assert kept.server.sender == client_as_seen
        return taken

    assert reloads(base, starts("added", added, "far"))
    added.flows()

    assert not reloads('latancy = "1s"\n', base)
    near.logs("did you mean 'latency'?")
    occupied = bench.path()
    occupied.entrance = bench.app().port
    assert not reloads(base, starts("added", occupied, "far"))
    near.logs("Address already in use")
    added.flows()

    assert reloads('rate = "3mbit"\n', base)
    assert [tunnel["name"] for tunnel in near.status["tunnels"]] == ["kept"]
    assert near.status["links"][0]["rate_limit_bytes_per_second"] == 375_000
    bench.app(HOST, added.entrance)  # the port is free again


@pytest.mark.slow
def test_a_reload_moves_a_peer(bench):
    near, old, new = bench.node(), bench.node(), bench.node()
    path, elsewhere = bench.path(), bench.path()
    configure(bench, near, peer("far", old), starts("t", path, "far"))
    configure(bench, old, ends("t", path))
    configure(bench, new, ends("t", elsewhere))
    bench.start(near, old, new)
    path.flows()

    configure(bench, near, peer("far", new), starts("t", path, "far"))
    assert near.reload()
    path.server = elsewhere.server
    path.flows()


@pytest.mark.slow
def test_a_key_is_replaced_node_by_node_and_nothing_is_lost(bench):
    old, new = bench.key.read_text(), new_key()
    path, nodes = bench.chain(hops=2)
    for node in nodes:
        node.flags["key_file"] = bench.write(f"{node.port}.key", old)
    bench.start(*nodes)
    path.flows()

    for keys in ([old, new], [new, old], [new]):
        for node in nodes:
            node.flags["key_file"].write_text("\n".join(keys))
            assert node.reload()
            path.carries(5)

    bench.start(bench.node(next=nodes[1].address, key_file=bench.write("retired", old)))

    def refused():
        """One key in 256 has the new one's tag, and then fails a step later."""
        dropped = nodes[1].status["dropped"]
        return dropped["unknown_key"] + dropped["authentication"]

    before = refused()
    eventually(lambda: refused() > before)


def test_systemd_hears_of_readiness_the_watchdog_reloads_and_the_end(bench):
    manager = bench.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    node = bench.node(app_target=bench.app().address)
    manager.bind(f"\0bncd-test-{node.port}")
    manager.settimeout(PATIENCE)
    node.environment |= {"NOTIFY_SOCKET": f"@bncd-test-{node.port}", "WATCHDOG_USEC": "900000"}

    def news():
        return next(text for text in iter(lambda: manager.recv(200), None) if text != b"WATCHDOG=1")

    node.start()
    assert news() == b"READY=1"
    assert [manager.recv(200) for _ in range(2)] == [b"WATCHDOG=1"] * 2
    assert node.reload()
    assert news().startswith(b"RELOADING=1\nMONOTONIC_USEC=")
    assert news() == b"READY=1"
    node.process.terminate()
    assert news() == b"STOPPING=1"
    assert node.process.wait(PATIENCE) == 0
