"""Faults of addresses, routes and names. Each test runs again inside namespaces that end with it."""

import pytest

from tests.daemon.harness import HOST, Path, bncd, eventually, free_port
from tests.daemon.namespaces import isolated, replace_file, sh


@isolated()
@pytest.mark.slow
def test_two_nodes_with_the_default_ports_share_a_host(bench):
    path = bench.path()
    destination = bench.node(listen=None, metrics=None, app_target=path.server.address)
    destination.http_port = 4257
    bench.start(destination)
    source = bench.node(metrics=None, next="localhost", app_listen=f"localhost:{path.entrance}")
    source.start()
    source.logs("running without them")
    path.flows()
    assert "destination" in bncd("status").stdout

    clash = bncd("run", "--insecure", "--next", "localhost:1")
    assert (clash.returncode, clash.stderr) == (
        1,
        "bncd: cannot listen for peers on *:4256: Address already in use\n",
    )


@pytest.mark.parametrize(
    ("listen", "second"), [("*", "127.0.0.2"), ("0.0.0.0", "127.0.0.2"), ("*", "[fd00::2]")]
)
@isolated(needs="ip address add fd00::2/128 dev lo")
@pytest.mark.slow
def test_replies_come_from_the_address_that_was_called(bench, listen, second):
    sh("ip address add fd00::2/128 dev lo nodad")
    path, (source, destination) = bench.chain()
    path.host = "127.0.0.3"
    destination.flags["listen"] = f"{listen}:{destination.port}"
    source.flags |= {"next": f"{second}:{destination.port}", "app_listen": f"{listen}:{path.entrance}"}
    if ":" in second:
        source.flags["listen"] = f"[::1]:{source.port}"
    bench.start(source, destination)
    path.flows()
    assert [link["address"] for link in source.status["links"]] == [source.flags["next"]]
    assert path.client.sender == ("127.0.0.3", path.entrance)


@isolated(needs="ip link add near type veth peer name far; ip address add fe80::1/64 dev near")
@pytest.mark.slow
def test_link_local_ipv6_on_an_interface_that_comes_late(bench):
    path = Path(bench.app("::1"), free_port(), bench.app("::1"), host="::1")
    destination = bench.node(listen=":4256", app_target=path.server.address)
    source = bench.node(listen=":4000", next="fe80::2%near", app_listen=f"[::1]:{path.entrance}")
    bench.start(source, destination)
    sh("ip link add near type veth peer name far")
    for name, address in (("near", "fe80::1"), ("far", "fe80::2")):
        sh(f"ip link set {name} addrgenmode none", f"ip link set {name} up")
        sh(f"ip address add {address}/64 dev {name} nodad")
    path.flows()
    path.carries()


@isolated()
@pytest.mark.slow
def test_a_name_resolves_late_has_a_dead_address_and_moves(bench):
    replace_file(bench, "/etc/nsswitch.conf", "hosts: files\n")
    replace_file(bench, "/etc/host.conf", "multi on\n")
    hosts = replace_file(bench, "/etc/hosts", "")
    path, (source, destination) = bench.chain()
    source.flags |= {"listen": ":4000", "next": "roof"}
    destination.flags |= {"listen": "127.0.0.5:4256", "app_target": f"sink:{path.server.port}"}
    bench.start(source, destination)
    source.logs("cannot resolve roof")

    hosts.write_text(f"::1 roof\n127.0.0.4 roof\n127.0.0.5 roof\n{HOST} sink\n")
    path.flows()

    destination.kill()
    destination.flags["listen"] = "127.0.0.6:4256"
    hosts.write_text(f"127.0.0.6 roof\n{HOST} sink\n")
    bench.start(destination)
    path.flows()
    assert source.log.count("cannot resolve") == 1


@isolated()
@pytest.mark.slow
def test_a_name_server_that_never_answers_blocks_nothing(bench):
    replace_file(bench, "/etc/nsswitch.conf", "hosts: dns\n")
    replace_file(bench, "/etc/resolv.conf", f"nameserver {HOST}\noptions timeout:30 attempts:5\n")
    name_server = bench.app(HOST, 53)
    path, (source, destination) = bench.chain()
    source.flags["config"] = bench.write("bncd.toml", '[tunnels.other]\nnext = "roof.example"')
    bench.start(source, destination)
    assert name_server.receive()
    path.flows()
    source.process.terminate()
    assert source.process.wait(20) == 0


@isolated()
@pytest.mark.slow
def test_no_route_and_then_a_route(bench):
    path, (source, destination) = bench.chain()
    source.flags |= {"listen": ":4000", "next": "10.9.0.2"}
    destination.flags["listen"] = ":4256"
    bench.start(source, destination)
    source.logs("there is no route to 10.9.0.2:4256")
    sh("ip address add 10.9.0.2/32 dev lo")
    path.flows()

    errors = source.status["send_errors"]["no_route"]
    sh("ip address delete 10.9.0.2/32 dev lo")
    eventually(lambda: path.probe() and source.status["send_errors"]["no_route"] > errors)
    sh("ip address add 10.9.0.2/32 dev lo")
    path.flows()


@isolated(needs="tc qdisc add dev lo root pfifo limit 0")
@pytest.mark.slow
def test_a_full_interface_queue(bench):
    path, nodes = bench.running_chain()
    sh("tc qdisc add dev lo root pfifo limit 0")
    nodes[0].logs("queue towards")
    sh("tc qdisc delete dev lo root")
    assert nodes[0].status["send_errors"]["no_buffer"] > 0
    path.flows()


@isolated()
@pytest.mark.slow
def test_an_interface_with_a_small_mtu_is_found_and_nothing_is_fragmented(bench):
    sh("ip link set lo mtu 1280")
    path, (source, _) = bench.running_chain()
    eventually(
        lambda: path.send(bytes(3000)) or source.status["links"][0]["mtu_bytes"] <= 1280, "a smaller MTU"
    )
    assert source.status["send_errors"]["too_big"] > 0
    path.flows()
    path.send(bytes(5000))
    assert path.server.receive() == bytes(5000)


@isolated(needs="ip link add type veth")
@pytest.mark.slow
def test_a_one_way_link_whose_far_end_answers_no_arp(bench):
    sh(
        "ip link add out up type veth peer name deaf",
        "ip link set deaf up",
        "ip address add 10.9.0.1/24 dev out",
    )
    _, (source, _) = bench.chain()
    source.flags |= {"listen": ":4000", "next": "10.9.0.2", "feedback": "off"}
    bench.start(source)
    source.logs("ip neighbour replace")
    eventually(lambda: "10.9.0.2 does not answer ARP" in source.tunnel()["verdict"]["text"])
    assert source.tunnel()["verdict"]["state"] == "failing"
