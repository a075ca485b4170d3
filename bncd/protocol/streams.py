"""The streams that start or end at a node, and the paths that each of them takes."""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakSet

from bncd.protocol import wire
from bncd.protocol.budget import Budget
from bncd.protocol.config import Priority
from bncd.protocol.context import Context
from bncd.protocol.flow.failover import Failover
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.link.link import Link
from bncd.protocol.peers import Peers
from bncd.protocol.stream.destination import Destination
from bncd.protocol.stream.sink import Sink
from bncd.protocol.stream.source import Source
from bncd.protocol.stream.subflow import Leg

APPLICATION = ""  # in place of a link's name, for what enters the tunnel here
MAX_REMEMBERED = 512  # as many as there may be flows


class Streams:
    def __init__(self, context: Context, peers: Peers, memory: Budget) -> None:
        self.sources: list[Source] = []  # replies too
        self._context, self._peers, self._memory = context, peers, memory
        self._started: dict[str, Source] = {}  # by tunnel
        self._failovers: dict[Source, Failover] = {}
        self._told_mute: WeakSet[Source] = WeakSet()
        self._repliers: dict[Sink, Source] = {}
        self._by_epoch: dict[bytes, Source] = {}
        self._sinks: dict[bytes, Sink] = {}  # by stream
        self._by_id: dict[int, Sink] = {}
        self._arms: dict[Sink, list[Destination]] = {}
        self._last_numbers: dict[
            bytes, int
        ] = {}  # of forgotten streams, so that a long outage is counted too

    def reconfigure(self, tunnels: list[Tunnel], now: float) -> None:
        starting = {tunnel.name: tunnel for tunnel in tunnels if tunnel.config.starts and tunnel.config.next}
        for name, source in list(self._started.items()):
            if starting.get(name) is not source.tunnel:
                del self._failovers[self._started.pop(name)]
                self._stop(source, now)
        for name, tunnel in starting.items():
            if name not in self._started:
                stream = wire.tunnel_tag(name) + wire.new_epoch(self._context.entropy(wire.EPOCH_BYTES))
                source = self._started[name] = self._start(tunnel, stream, now)
                self._failovers[source] = Failover()
        self.reroute(now)

    def reroute(self, now: float) -> None:
        for source in self._started.values():
            self._lay_paths(source, now)
        for sink, source in list(self._repliers.items()):
            if not self._retrace(sink, source, now):
                self._stop(self._repliers.pop(sink), now)

    def review(self, now: float) -> None:
        for sink in self._sinks.values():
            sink.review(now)
        for source in self._started.values():
            if len(source.tunnel.config.next) > 1:
                self._lay_paths(source, now)
        for source in self.sources:
            source.review(now)

    # Streams that start here

    def source(self, tunnel: str) -> Source:
        return self._started[tunnel]

    def started(self, tunnel: str) -> Source | None:
        return self._started.get(tunnel)

    def starting_here(self, tunnel: str) -> list[Source]:
        return [source for source in self.sources if source.tunnel.name == tunnel]

    def sending(self, flow: bytes) -> Source | None:
        """The source of which this is one path."""
        source = self._by_epoch.get(wire.epoch_of(wire.stream_of(flow)))
        return source if source and source.stream == wire.stream_of(flow) else None

    def replier(self, stream_id: int, now: float) -> Source | None:
        sink = self._by_id.get(stream_id)
        if sink is None or sink in self._repliers:
            return self._repliers[sink] if sink else None
        if all(arm.link.is_closed for arm in self._arms[sink]):
            return None
        # The rows of a former replier may still be known at the source, so each has an epoch of its own.
        epoch = wire.new_epoch(self._context.entropy(wire.EPOCH_BYTES))
        source = self._repliers[sink] = self._start(sink.tunnel, wire.epoch_of(sink.stream) + epoch, now)
        self._retrace(sink, source, now)
        return source

    def on_ack(self, ack: wire.Ack, flow: bytes, now: float) -> bool:
        """False if the stream that it speaks of does not start here."""
        source = self._by_epoch.get(ack.stream)
        if source:
            source.on_ack(ack, wire.slot_of(flow), now)
        return source is not None

    def _start(self, tunnel: Tunnel, stream: bytes, now: float) -> Source:
        memory = self._memory.account(APPLICATION, tunnel.name)
        source = Source(self._context, tunnel, stream, memory, now)
        self._by_epoch[wire.epoch_of(stream)] = source
        self.sources = [*self.sources, source]  # a new list, so that a loop over the old one may go on
        return source

    def _stop(self, source: Source, now: float) -> None:
        source.close(now)
        del self._by_epoch[wire.epoch_of(source.stream)]
        self.sources = [each for each in self.sources if each is not source]

    def _lay_paths(self, source: Source, now: float) -> None:
        """Until the destination answers, it may be one that decodes each flow apart, so one must do."""
        config, answers = source.tunnel.config, source.answers
        named = {self._peers.link_to(name): name for name in reversed(config.next)}
        links = sorted(
            dict.fromkeys(map(self._peers.link_to, config.next)), key=lambda link: link.config.metered
        )
        legs = {slot: Leg(named[link], link, config, link.config.metered) for slot, link in enumerate(links)}
        if not answers.has_answered:
            outflow = source.subflows[0].outflow if source.subflows else None
            taken = legs[links.index(self._failovers[source].choose(links, outflow, now))]
            legs = {0: taken} if answers.is_mute else legs | {0: taken}
        if answers.is_mute and len(links) > 1 and source not in self._told_mute:
            self._told_mute.add(source)
            text = (
                f"tunnel {source.tunnel.name}: the destination does not acknowledge, so it is probably of "
                "release 0.1.0; one path is used at a time, and what a dying path holds may be lost"
            )
            self._context.notice(("mute", source.stream), now, text)
        terms = wire.Terms(
            Priority.BULK if config.bulk else config.priority, config.paths, has_choice=len(links) > 1
        )
        source.use(legs, terms, now, is_split=answers.has_answered)

    def _retrace(self, sink: Sink, source: Source, now: float) -> bool:
        """Send replies back over the stream's own paths. False if it has none left."""
        arms = [arm for arm in self._arms[sink] if not arm.link.is_closed]
        legs = {}
        for arm in sorted(arms, key=lambda arm: arm.probe.place if arm.probe else wire.SLOTS):
            settings = replace(sink.tunnel.config, hops=arm.hops)
            is_metered = arm.link.config.metered or bool(arm.probe and arm.probe.is_metered)
            legs[wire.slot_of(arm.flow)] = Leg(arm.link.name, arm.link, settings, is_metered)
        if legs:
            source.use(legs, sink.terms, now, is_split=sink.terms is not None)
        return bool(legs)

    # Streams that end here

    def ending_here(self, tunnel: str) -> list[int]:
        """The most recently heard first."""
        sinks = [sink for sink in self._by_id.values() if sink.tunnel.name == tunnel]
        return [sink.id for sink in sorted(sinks, key=lambda sink: -self.last_heard(sink).heard_at)]

    def last_heard(self, sink: Sink) -> Destination:
        return max(self._arms[sink], key=lambda arm: arm.heard_at)

    def hops(self, stream_id: int) -> int | None:
        sink = next((each for each in self._sinks.values() if each.id == stream_id), None)
        return self.last_heard(sink).hops if sink else None

    def end(self, flow: bytes, tunnel: Tunnel, link: Link, hops: int, now: float) -> Destination:
        stream, memory = wire.stream_of(flow), self._memory.account(link.name, tunnel.name)
        sink = self._sinks.get(stream)
        if sink is None:
            last_number = self._last_numbers.pop(stream, None)
            sink = self._sinks[stream] = Sink(self._context, stream, tunnel, last_number, memory, now)
            self._arms[sink] = []
            if not wire.is_reply(flow):
                self._by_id[sink.id] = sink
        if wire.is_reply(flow):
            answered = link.scheduler.flows[wire.parent_of(flow)]
            flow_back = answered.flow
        else:
            flow_back = wire.flow_in(wire.epoch_of(stream) + sink.receiver, wire.slot_of(flow))
        destination = Destination(self._context, flow, sink, flow_back, link, hops, memory, now)
        self._arms[sink].append(destination)
        return destination

    def let_go(self, destination: Destination, now: float) -> None:
        sink = destination.sink
        self._arms[sink].remove(destination)
        if sink in self._repliers and not self._retrace(sink, self._repliers[sink], now):
            self._stop(self._repliers.pop(sink), now)
        if self._arms[sink]:
            return
        sink.close()
        del self._arms[sink], self._sinks[sink.stream]
        if self._by_id.get(sink.id) is sink:
            del self._by_id[sink.id]
        if sink.sequencer.next_number is not None:
            self._last_numbers[sink.stream] = sink.sequencer.next_number
            if len(self._last_numbers) > MAX_REMEMBERED:
                del self._last_numbers[next(iter(self._last_numbers))]
