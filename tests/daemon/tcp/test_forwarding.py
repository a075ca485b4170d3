"""`tcp_listen` and `tcp_target`, between real nodes on loopback."""

import signal
import socket

import pytest

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.loading import load_node
from bncd.lab.machine import Machine
from tests.daemon.harness import HOST, eventually, free_port
from tests.daemon.tcp.support import assert_reset, ended, exchange, fill, finish, held, read, reset

HERE = Machine()


class Forwarding:
    """Two nodes, whose settings are in files."""

    def __init__(self, bench, sockets, *, is_mesh=False):
        self._bench, self._sockets = bench, sockets
        self.listener, self.port = sockets.listen(HERE, HOST), free_port()
        self.set_listen(self.port), self.set_target(self.listener.getsockname()[1])
        self.far = bench.node(config=bench.folder / "far.toml", name="far" if is_mesh else None, latency="1s")
        way = (
            {"name": "near", "peer": self.far.address, "to": "far"} if is_mesh else {"next": self.far.address}
        )
        self.near = bench.node(config=bench.folder / "near.toml", latency="1s", **way)
        bench.start(self.far), bench.start(self.near)

    def set_listen(self, address):
        self._bench.write("near.toml", f'tcp_listen = "{address}"')

    def set_target(self, port):
        self._bench.write("far.toml", f'tcp_target = "localhost:{port}"')

    def connect(self):
        return self._sockets.connect(HERE, self.listener, (HOST, self.port))

    def call(self):
        client = self._sockets.new(HERE, HOST)
        client.connect((HOST, self.port))
        return client


@pytest.mark.parametrize("is_mesh", [False, True], ids=["chain", "mesh"])
@pytest.mark.slow
def test_bytes_half_closes_and_resets_cross_and_are_counted(bench, sockets, is_mesh):
    tunnel = Forwarding(bench, sockets, is_mesh=is_mesh)
    client, server = tunnel.connect()
    exchange(client, server)
    assert held(tunnel.near) == held(tunnel.far) == 1
    client.shutdown(socket.SHUT_WR)
    assert server.recv(1) == b""
    server.sendall(b"bye")
    assert read(client, 3) == b"bye"
    finish(server, client)

    for order in (1, -1):
        leaving, staying = tunnel.connect()[::order]
        leaving.sendall(b"no")
        reset(leaving)
        assert read(staying, 2) == b"no"
        assert_reset(staying)
    for node in (tunnel.near, tunnel.far):
        eventually(lambda node=node: held(node) == 0)
        assert (ended(node, "finished"), ended(node, "reset")) == (1, 2)
        assert 'bncd_tcp_connections_ended_total{outcome="reset",tunnel="default"} 2' in node.get("/metrics")


@pytest.mark.slow
def test_a_stalled_reader_holds_up_no_other_and_loses_nothing(bench, sockets):
    tunnel = Forwarding(bench, sockets)
    stalled, writer = tunnel.connect()
    written = fill(writer)
    assert len(written) < 64 << 20
    exchange(*tunnel.connect())
    writer.close()
    assert read(stalled, len(written) + 1) == written


def test_a_reload_moves_both_ports_under_a_connection_and_each_failure_is_explained(bench, sockets):
    tunnel = Forwarding(bench, sockets)
    near, far, earlier = tunnel.near, tunnel.far, tunnel.connect()
    tunnel.set_listen(f"0.0.0.0:{tunnel.port}"), tunnel.set_target(closed := free_port())
    assert near.reload()
    assert far.reload()
    assert_reset(tunnel.call())
    near.logs("has failed: nothing listens at the far end's --tcp-target")
    far.logs(f"the connection to localhost:{closed} has failed: connection refused")
    assert ended(near, "refused") == far.tunnel()["dropped"]["refused"] == 1

    bench.write("far.toml", f'app_target = "{HOST}:9"')
    assert far.reload()
    assert_reset(tunnel.call())
    near.logs("the far end has no --tcp-target"), far.logs("this node has no --tcp-target")

    tunnel.set_listen(tunnel.listener.getsockname()[1])
    assert not near.reload()
    exchange(*earlier)


@pytest.mark.slow
def test_a_stream_that_cannot_be_completed_ends_in_a_reset(bench, sockets):
    tunnel = Forwarding(bench, sockets)
    client, server = tunnel.connect()
    exchange(client, server, 10)
    tunnel.far.kill()
    assert_reset(server)
    bench.start(tunnel.far)
    client.sendall(b"anyone?")
    assert_reset(client)
    tunnel.near.logs("the other node has restarted")

    client, server = tunnel.connect()
    tunnel.near.process.send_signal(signal.SIGTERM)
    assert_reset(client), assert_reset(server)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"tcp_listen": "22"}, "--tcp-listen: a source also needs a next hop"),
        ({"tcp_listen": "22", "name": "a", "to": "b,c"}, "a connection has one far end"),
        ({"tcp_listen": "22", "next": "far.local", "feedback": "off"}, "TCP needs a way back"),
        ({"tcp_target": "239.1.1.1:22"}, "TCP cannot use a multicast group"),
        ({"tun": "bncd0", "tcp": "proxy"}, "--tcp: "),
    ],
)
def test_settings_that_cannot_work_are_refused(flags, words):
    with pytest.raises(SettingsError, match=words):
        load_node({"insecure": True} | flags, {})
