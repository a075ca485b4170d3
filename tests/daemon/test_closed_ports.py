"""Ports that ask for no key are out of other hosts' reach, and out of a web page's."""

import socket

import pytest

from tests.daemon.harness import HOST, PATIENCE, Bench, bncd, eventually, free_port
from tests.daemon.namespaces import FarHost, isolated, output, replace_file


def bound_to(port):
    """The local addresses of the UDP sockets on that port."""
    return [line.split()[3].rpartition(":")[0] for line in output(f"ss -Huan sport {port}").splitlines()]


def resolve_by_file(bench, hosts):
    replace_file(bench, "/etc/nsswitch.conf", "hosts: files\n")
    replace_file(bench, "/etc/host.conf", "multi on\n")
    return replace_file(bench, "/etc/hosts", hosts)


def ask(port, request, address=HOST):
    with socket.create_connection((address, port), PATIENCE) as client:
        client.sendall(request.encode() + b"\r\n\r\n")
        return int(b"".join(iter(lambda: client.recv(65_536), b"")).split()[1])


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    with Bench(tmp_path_factory.mktemp("http")) as bench:
        node = bench.node(next=f"{HOST}:{free_port()}")
        bench.start(node)
        yield node


@pytest.mark.parametrize(
    "host", ["localhost", "LocalHost:8080", "localhost.", "127.0.0.1:4257", "10.0.0.1", "[::1]", "[::1]:4257"]
)
def test_loopback_answers_to_localhost_and_to_addresses(node, host):
    assert ask(node.http_port, f"GET /status HTTP/1.1\r\nHost: {host}") == 200


@pytest.mark.parametrize(
    "host",
    [
        *("page.example", "page.example:4257", "localhost.page.example", "127.0.0.1.page.example", "roof"),
        *("[page.example]", "[localhost]", "localhost:80@page.example", "[::1].page.example", "[]", "", "é"),
    ],
)
@pytest.mark.parametrize("version", ["1.0", "1.1"])
def test_loopback_answers_to_no_other_name(node, host, version):
    assert ask(node.http_port, f"GET /status HTTP/{version}\r\nHost: {host}") == 403


def test_a_name_cannot_come_in_beside_the_host(node):
    assert ask(node.http_port, "GET http://page.example/status HTTP/1.1\r\nHost: localhost") == 404
    assert ask(node.http_port, "GET /status HTTP/1.1\r\nHost: localhost\r\nHost: page.example") == 400
    assert ask(node.http_port, "GET /status HTTP/1.1") == 400


@isolated(needs=FarHost.NEEDS)
def test_on_every_address_only_what_comes_by_loopback_is_held_to_that(bench):
    FarHost(bench)
    resolve_by_file(bench, "127.0.1.1 roof\n")
    node = bench.node(next=f"{HOST}:9")
    node.flags["metrics"] = f"[::]:{node.http_port}"
    bench.start(node)
    request = "GET /metrics HTTP/1.1\r\nHost: roof"
    answers = [ask(node.http_port, request, address) for address in (HOST, "::1", "10.99.0.1")]
    assert answers == [403, 403, 200]
    assert bncd("status", "--metrics", f"roof:{node.http_port}").returncode == 0


@pytest.mark.parametrize("is_fixed", [False, True], ids=["own port", "app_from"])
@isolated(needs=FarHost.NEEDS)
@pytest.mark.slow
def test_the_socket_towards_the_target_is_on_loopback_while_the_target_is(bench, is_fixed):
    FarHost(bench)
    hosts = resolve_by_file(bench, f"{HOST} sink\n")
    path, (source, destination) = bench.chain()
    target_port = path.server.port
    settings = f'app_from = ":{free_port()}"\n' if is_fixed else ""
    file = bench.write("bncd.toml", settings + f'app_target = "sink:{target_port}"')
    destination.flags |= {"app_target": None, "config": file}
    bench.start(source, destination)
    path.flows()
    port = path.server.sender[1]
    assert bound_to(port) == [HOST]

    for address, local in (("::1", "[::1]"), ("10.99.0.1", "*")):
        path.server.close()
        hosts.write_text(f"{address} sink\n")
        path.server = bench.app(address, target_port)
        path.flows()
        assert (path.server.sender[1], bound_to(port)) == (port, [local])

    path.server = bench.app()
    file.write_text(settings + f'app_target = "{path.server.address}"')
    assert destination.reload()
    eventually(lambda: bound_to(port) == [HOST], "the idle socket to follow")
    path.flows()
    assert path.server.sender == (HOST, port)


@isolated(needs=FarHost.NEEDS)
def test_app_from_is_on_loopback_from_the_start_unless_it_names_an_address(bench):
    tables = (
        f'[tunnels.t{port}]\napp_target = "{target}:9"\napp_from = "{host}:{port}"\n'
        for port, host, target in ((5001, "", HOST), (5002, "", "[::1]"), (5003, "0.0.0.0", HOST))
    )
    bench.start(bench.node(config=bench.write("bncd.toml", "".join(tables))))
    assert [bound_to(port) for port in (5001, 5002, 5003)] == [[HOST], ["[::1]"], ["0.0.0.0"]]


@isolated(needs=FarHost.NEEDS)
@pytest.mark.slow
def test_a_source_on_a_links_group_takes_no_unicast(bench):
    FarHost(bench)
    path, (source, destination) = bench.chain()
    source.flags["app_listen"] = f"[ff02::77%test]:{path.entrance}"
    bench.start(source, destination)
    bench.app("10.99.0.1").send(b"not for the group", path.entrance, "10.99.0.1")
    eventually(lambda: source.tunnel()["dropped"]["stranger"] == 1)
    assert source.tunnel()["accepted"] == 0
