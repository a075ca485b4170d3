"""Reads a trace: what its nodes are called, where it stops, and which hop is the worst."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable

from bncd.daemon.status import causes, channel, words
from bncd.protocol.status import ChannelUse, TunnelStatus
from bncd.protocol.trace import Hop, HopState, Trace
from bncd.protocol.wire import STREAM_BYTES

NOTABLE_LOSS = 0.02  # a hop that loses less counts as clean
HEAVY_LOSS = 0.25  # above what a link is assumed to lose, and worse than being slow
NOTABLE_ROUND_TRIP = 0.3  # it leaves the default latency time for hardly any repair
NOTABLE_QUEUE = 0.05  # a call can hear it
UNNAMED = "?"

Channels = Callable[[str, str], ChannelUse | None]  # gives the radio channel between two members, if any


class TracedPath:
    def __init__(self, trace: Trace, channels: Channels = lambda _near, _far: None) -> None:
        self.flow, self.here, self.hops, self.destination = trace[:4]
        self.is_mapped = trace.is_mapped
        self.nodes = _node_names(trace)  # hop n runs from node n - 1 to node n
        self.broken = _nearest_break(trace)
        self.is_in_use = trace.is_carrying and not self.broken
        self.is_spare = trace.is_spare and not trace.is_carrying
        working = [hop for hop in self.hops if hop.state is HopState.UP]
        self._channels = {hop.number: use for hop in working if (use := channels(*self.ends_of(hop)))}

    @property
    def full_channel(self) -> ChannelUse | None:
        """The fullest radio channel that the path crosses, if that is full."""
        full = [use for use in self._channels.values() if use.is_full]
        return max(full, key=lambda use: use.air, default=None)

    def is_crowded(self, hop: Hop) -> bool:
        return hop.number in self._channels and self._channels[hop.number].is_full

    @property
    def has_lost_its_source(self) -> bool:
        """The source has stopped or left, as `bncd send` does, which is no fault of the path."""
        behind = self.hops[: self.here]
        return any(hop.state is HopState.ENDED or (hop.number == 1 and hop.is_broken) for hop in behind)

    @property
    def is_cut_behind(self) -> bool:
        return any(hop.is_broken for hop in self.hops[: self.here])

    @property
    def worst(self) -> Hop | None:
        """The hop that is broken, or else the worst of those that have flaws. A clean path has none."""
        return self.broken or max(filter(self.is_to_blame, self.hops), key=badness, default=None)

    @property
    def lapsed(self) -> Hop | None:
        """The hop that has lately been silent for longest, of those that work."""
        return max((hop for hop in self.hops if hop.lapse), key=lambda hop: hop.lapse, default=None)

    @property
    def bottleneck(self) -> Hop | None:
        """The narrowest of the hops that carry all they can."""
        full = (hop for hop in self.hops if hop.is_full and self.is_to_blame(hop))
        return min(full, key=self._carried, default=None)

    @property
    def narrowest(self) -> Hop | None:
        return min((hop for hop in self.hops if hop.rate), key=self._carried, default=None)

    def first(self, *states: HopState) -> Hop | None:
        return next((hop for hop in self.hops[self.here :] if hop.state in states), None)

    def ends_of(self, hop: Hop) -> tuple[str, str]:
        return self.nodes[hop.number - 1], self.nodes[hop.number]

    def place(self, hop: Hop) -> str:
        return "hop {}, from {} to {}".format(hop.number, *self.ends_of(hop))

    def where_it_stops(self) -> str:
        """With the likely cause, as far as anything shows one. It follows "the path" in a sentence."""
        hop = self.broken
        if hop is None:
            if untold := self.first(HopState.UNTOLD, HopState.UNREACHED):
                return f"stops at or after {self.ends_of(untold)[0]}, which tells nothing of its hop"
            return "brings no answer from the destination, though no hop is known to be broken"
        near, far = self.ends_of(hop)
        if hop.state is HopState.UNLINKED:
            cause = f"{near} has no link to {far}; is {far} running, and in reach?"
        elif hop.state is HopState.REFUSED and self.is_mapped:
            cause = f"{far} answers but refuses the data; its log says why"
        elif hop.state is HopState.REFUSED:
            cause = f"{far} answers but does not carry the tunnel; is it set up there under the same name?"
        elif hop.trouble in causes.OF_SENDING:
            cause = causes.OF_SENDING[hop.trouble].format(hop.far)
        elif hop.number <= self.here:
            cause = f"{near} is not heard; is it running, and is the link up?"
        else:
            cause = f"{far} does not answer; is it running with the same key, and is the link up?"
        return f"stops at {self.place(hop)}: {cause}"

    def describe(self, hop: Hop) -> str:
        return f"{self.place(hop)}, which {words.joined(flaws(hop))}" if flaws(hop) else self.place(hop)

    def is_to_blame(self, hop: Hop) -> bool:
        """A radio's delay and rate are its channel's, unless the hop itself takes most of the air."""
        use = self._channels.get(hop.number)
        if use is None or loses(hop) or hop.lapse:
            return bool(flaws(hop))
        main = channel.main_user(use) if use.is_full or flaws(hop) else None
        return main is not None and {main.member, main.to} == set(self.ends_of(hop))

    def _carried(self, hop: Hop) -> float:
        """A radio's pace follows the others on its channel, so its rate on the map counts."""
        users = self._channels[hop.number].users if hop.number in self._channels else ()
        rate = next((each.rate for each in users if (each.member, each.to) == self.ends_of(hop)), hop.rate)
        return (rate or 0) * (1 - (hop.loss or 0))


def loses(hop: Hop) -> bool:
    return (hop.loss or 0) >= (HEAVY_LOSS if hop.is_early else NOTABLE_LOSS)


def flaws(hop: Hop) -> list[str]:
    """Each follows "which" in a sentence. The figures of a hop that was silent show only that."""
    if hop.lapse:
        return [f"{'has been' if hop.is_stalled else 'was'} silent for {words.duration(round(hop.lapse))}"]
    found = []
    if hop.is_full and hop.rate:
        found.append(f"is full at {words.rough_rate(hop.rate)}")
    if hop.loss and loses(hop):
        found.append(f"loses {words.percent(hop.loss)} of its packets")
    if hop.queue and hop.queue >= NOTABLE_QUEUE:
        found.append(f"queues packets for {words.delay(hop.queue)}")
    elif hop.round_trip and hop.round_trip >= NOTABLE_ROUND_TRIP:
        found.append(f"has a round trip of {words.delay(hop.round_trip)}")
    return found


def badness(hop: Hop) -> tuple[float, ...]:
    """Orders hops: silence is worst, then heavy loss, then being full or slow, lighter loss, and a queue."""
    loss, round_trip, queue = hop.loss or 0.0, hop.round_trip or 0.0, hop.queue or 0.0
    is_slow = hop.is_full or max(round_trip, queue) >= NOTABLE_ROUND_TRIP
    heavy_loss, slowness = loss * (loss >= HEAVY_LOSS), (round_trip + queue) * is_slow
    return hop.is_broken, hop.lapse, heavy_loss, slowness, loss * loses(hop), queue


def traced_paths(traces: list[Trace], tunnel: TunnelStatus, channels: Channels) -> list[TracedPath]:
    """The flows that a source has left behind count only while there is no other."""
    down = {path.flow for path in tunnel.paths if path.state == "down"}
    paths = [TracedPath(_cut_off(trace) if trace.flow in down else trace, channels) for trace in traces]
    return distinct(_without_replaced(paths)) or paths[-1:]


def distinct(paths: Iterable[TracedPath]) -> list[TracedPath]:
    """Those that have a source. Of the flows that arrive by one way and fare alike, the latest."""
    by_way = {
        (*((hop.near, hop.far, hop.is_broken) for hop in path.hops), path.here or path.flow): path
        for path in paths
        if not path.has_lost_its_source
    }
    return list(by_way.values())


def _without_replaced(paths: list[TracedPath]) -> list[TracedPath]:
    """A source in a mesh leaves a broken route for good, and cannot say so to the nodes beyond the break."""
    arriving = {path.flow[:STREAM_BYTES] for path in paths if path.is_mapped and not path.is_cut_behind}
    return [path for path in paths if not (path.is_cut_behind and path.flow[:STREAM_BYTES] in arriving)]


def _cut_off(trace: Trace) -> Trace:
    """A node that tells nothing does not tell of a break either, so what came from beyond it may be old."""
    untold = next((hop.number for hop in trace.hops if hop.state is HopState.UNTOLD), None)
    if untold is None or any(hop.is_broken for hop in trace.hops):
        return trace
    return trace._replace(hops=(*trace.hops[:untold], *(hop.out_of_reach() for hop in trace.hops[untold:])))


def _nearest_break(trace: Trace) -> Hop | None:
    """One ahead comes first."""
    broken = [hop for hop in trace.hops if hop.is_broken]
    return min(broken, key=lambda hop: (hop.number <= trace.here, hop.number), default=None)


def _node_names(trace: Trace) -> list[str]:
    """Each node's name for itself. Where several share one, as new hosts often do, their addresses."""
    own = [*(hop.near for hop in trace.hops), trace.destination.near if trace.destination else ""]
    addresses = ["", *(hop.far for hop in trace.hops)]
    uses = Counter(own)
    return [
        (address or name if uses[name] > 1 else name or address) or UNNAMED
        for name, address in zip(own, addresses, strict=True)
    ]
