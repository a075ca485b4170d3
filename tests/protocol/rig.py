"""Small, slow chains: the protocol behaves alike at any rate, and these run in a fraction of a second."""

from dataclasses import replace

from bncd.channel import Channel
from bncd.lab.chain import KEY, TUNNEL, Chain
from bncd.lab.network import Network
from bncd.lab.scenario import Link, Scenario
from bncd.lab.wire import WireModel
from bncd.protocol import wire
from bncd.protocol.config import LinkConfig, NodeConfig, Rate, Route, TunnelConfig
from bncd.protocol.context import Context
from bncd.protocol.session.keys import Indices
from bncd.protocol.session.one_way import OneWaySession
from bncd.protocol.wire.packets import Kind
from tests.protocol import keylog

CLEAN, MILD, HARSH = map(Channel.parse, ("clean", "mild", "harsh"))
RATE = 500_000  # 4 Mbit/s
SIZE = 1200
LINK = LinkConfig((KEY,), Rate(RATE), 1500)


def started(
    channel=CLEAN, hops=2, *, seed=1, rate=RATE, delay=0.005, timed=False, first=None, link=None, **tunnel
):
    """A chain that has had half a second to shake hands. `link` holds changes to the links' settings."""
    config = replace(LinkConfig((KEY,), Rate(rate), 1500), **link or {})
    model = WireModel(channel, rate, delay, timed=timed)
    chain = Chain(model, hops, seed, link=config, tunnel=TunnelConfig(**tunnel), first=first)
    for way in chain.back:
        way.down = not config.feedback
    chain.start()
    chain.run(0.5)
    return chain


def mesh(channel, **tunnels_by_host):
    """Every host reaches every other, and names as peers those that its tunnels lead to."""
    network, nodes, links = Network(seed=1), {}, []
    for name, tunnels in tunnels_by_host.items():
        links += [Link(name, other, WireModel(channel, RATE, 0.005)) for other in nodes]
        peers = {peer: LINK for tunnel in tunnels.values() for peer in tunnel.next}
        nodes[name] = NodeConfig(LINK, peers, tunnels)
    network.lay(Scenario(nodes, links))
    network.start()
    network.run(1)
    return network, *network.hosts.values()


def starts(peer):
    return TunnelConfig((peer,), starts=True)


def offer(chain, load, seconds, *, size=SIZE, echo=False):
    """Start traffic at a share of the first link's rate."""
    traffic = chain.traffic(echo=echo)
    traffic.offer(load * chain.forward[0].model.rate / size, size, seconds)
    return traffic


def carried(chain, load, seconds, **how):
    traffic = offer(chain, load, seconds, **how)
    chain.run(seconds + chain.line[0].config.tunnels[TUNNEL].latency * 2)
    assert_intact(traffic)
    return traffic


def assert_intact(traffic):
    assert (traffic.corrupt, traffic.duplicates, traffic.reordered) == (0, 0, 0)


def assert_accounted(network, traffic, *ends):
    """Each datagram that the ends accepted is delivered or counted, once.

    A loss shows by a later arrival, so one more datagram is sent, and a second if that one is lost too.
    """

    def uncounted_after_one_more():
        traffic.send(100)
        network.run(3)
        counters = [host.status().tunnels[0].counters for host in ends or (network.line[0], network.line[-1])]
        return sum(each.accepted - each.delivered - each.merged - each.shed - each.lost for each in counters)

    assert uncounted_after_one_more() == 0 or uncounted_after_one_more() == 0


def use(chain, ways, seconds):
    """Run on, and return the share of each way that was used meanwhile."""
    before = [way.bytes for way in ways]
    chain.run(seconds)
    return [
        (way.bytes - earlier) / seconds / way.model.rate for way, earlier in zip(ways, before, strict=True)
    ]


def drops(host):
    return {str(reason): count for reason, count in host.status().drops.items() if count}


def link_of(host, peer):
    return next(link for link in host.status().links if link.peer == peer)


def logged(host, words):
    return [line for line in host.log if words in line]


def change_links(host, **changes):
    config = host.config
    peers = {name: replace(link, **changes) for name, link in config.peers.items()}
    host.reconfigure(replace(config, inbound_link=replace(config.inbound_link, **changes), peers=peers))


def change_tunnel(host, name=TUNNEL, **changes):
    tunnels = host.config.tunnels
    host.reconfigure(replace(host.config, tunnels=tunnels | {name: replace(tunnels[name], **changes)}))


def frames_of(packet):
    return list(wire.split_frames(keylog.opened(packet)))


def without(kind):
    """A way's `tamper` that loses every packet with this kind of frame, or that is this kind of message."""
    if isinstance(kind, Kind):
        return lambda packet: [] if keylog.kind_of(packet) is kind else [(0, packet)]
    return lambda packet: [] if kind in dict(frames_of(packet)) else [(0, packet)]


def record(way):
    packets = []
    way.tap = packets.append
    return packets


class Insider:
    """Holds the key, and sends frames of its own to a host whose feedback is off."""

    def __init__(self, chain, host, name="insider"):
        self._chain, self._host, self.route = chain, host, Route((name, 1))
        context, settings = Context(chain.rng.randbytes), replace(LINK, feedback=False)
        self._session = OneWaySession(context, Indices(context.entropy), self, settings)
        self._session.configure(settings, 0, chain.now, is_dialled=False)

    def send(self, frames):
        self.send_handshake(*self._session.seal([frames], self._chain.now))

    def send_handshake(self, packet):
        self._host.receive(packet, self.route)
