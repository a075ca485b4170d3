"""Sealed streams on a chain and in a mesh, and what a hostile relay can do to them."""

from dataclasses import replace

from bncd.lab.chain import TUNNEL, Chain
from bncd.lab.graph import Graph
from bncd.lab.wire import WireModel
from bncd.protocol import wire
from bncd.protocol.config import Ending, TunnelConfig
from tests.protocol import keylog
from tests.protocol.rig import (
    CLEAN,
    LINK,
    RATE,
    change_tunnel,
    frames_of,
)

OURS, OTHER = b"the two ends' own key, 32 bytes.", b"some other key, also of 32 bytes"
ONE_WAY = replace(LINK, feedback=False)


def sealed_chain(channel=CLEAN, hops=2, *, keys=((OURS,), (OURS,)), seed=1, link=LINK, settle=0.5, **tunnel):
    """`keys` are the source's and the destination's."""
    chain = Chain(WireModel(channel, RATE, 0.005), hops, seed, link=link, tunnel=TunnelConfig(**tunnel))
    for end, its_keys in zip((chain.line[0], chain.line[-1]), keys, strict=True):
        change_tunnel(end, keys=its_keys, challenge=tunnel.get("challenge", link.feedback))
    for way in chain.back:
        way.down = not link.feedback
    chain.start()
    chain.run(settle)
    return chain


def members(edges, to=(), channel=CLEAN, seed=1, *, invited=False, keys=(), delay=0.005):
    """A mesh in which the tunnel ends at every member, and `a` may also send it `to` some."""
    end = TunnelConfig(ending=Ending(), keys=keys)
    tunnels = {name: {TUNNEL: end} for edge in edges for name in edge}
    tunnels["a"] = {TUNNEL: replace(end, starts=bool(to), to=tuple(to))}
    graph = Graph(
        dict.fromkeys(edges, WireModel(channel, RATE, delay)),
        seed,
        tunnels=tunnels,
        link=LINK,
        invited=invited,
    )
    graph.arrived = {name: [] for name in graph.hosts}
    for name, host in graph.hosts.items():
        host.on_delivery = graph.arrived[name].append
    graph.start()
    graph.settle(measured=False)
    graph.run(1)
    return graph


def send(graph, near, far, message=b"hello", seconds=0.5):
    """On demand, as an IP packet goes."""
    graph.hosts[near].node.submit(TUNNEL, [message], graph.now, to=far)
    graph.hosts[near].poll()
    graph.run(seconds)


def messages_at(graph, name):
    return [arrival.message for arrival in graph.arrived[name]]


def counters(host):
    return host.status().tunnels[0].counters


def alter(way, change):
    """The relay before this way puts `change(kind, body)` in place of each frame's body."""

    def rewrite(frames):
        return b"".join(wire.frame(kind, change(kind, body)) for kind, body in wire.split_frames(frames))

    way.tamper = lambda packet: [(0, keylog.rewritten(packet, rewrite))]


def flipped(body, at):
    return body[:at] + bytes([body[at] ^ 1]) + body[at:][1:]


def play(chain, relay, peer, frames, gap=0.005):
    """The relay sends recorded frames again on a link of its own, and says that their data is new."""
    link = next(link for link in relay.node._peers.links if link.route.remote[0] == peer)
    for kind, body in frames:
        frame = bytearray(wire.frame(kind, body))
        if kind == wire.DATA:
            *head, flags, _, form = wire.DATA_HEADER.unpack_from(frame)
            wire.DATA_HEADER.pack_into(frame, 0, *head, flags & ~wire.IS_STAMPED, 0, form)
        link.sender.transmitter.send_control(bytes(frame), link.route, chain.now, asks=True)
        relay.poll()
        chain.run(gap)


def heard(recording, *kinds):
    return [(kind, body) for packet in recording for kind, body in frames_of(packet) if kind in kinds]
