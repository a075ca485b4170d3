"""Which of the neighbours on one network a member links to.

Links between all pairs would make the handshakes, the map and the idle air grow with the square of a crowd.
So a member wants a link only to these:

- the few that it hears best, and more of them while it is busy, among which its routes may find a better way;
- one that its data, or a standing feed to many, would otherwise reach by way of others;
- one that the map does not put within a few hops, which is what holds the mesh together.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from random import Random

from bncd.protocol import wire
from bncd.protocol.config import FEW_NEIGHBOURS
from bncd.protocol.discovery.announcements import HeardAnnouncement
from bncd.protocol.flow.outflow import Outflow
from bncd.protocol.link.link import Link
from bncd.protocol.mesh.topology import Topology
from bncd.protocol.status import LinkState
from bncd.protocol.wire.announcements import SERIAL_COUNT

BUSY_LINKS = 12
HEAVY_PACKETS, LEAST_COUNTING_SECONDS = 40, 0.5  # the first is for each second, as in a call
BUSY_SECONDS = 3.0  # of heavy traffic
LASTING_SECONDS = 1.5  # after which lighter traffic gets a short cut too; a lone packet is not worth one
NEAR_HOPS = 6
# For a neighbour to reach the map by its own links: as a rule, and while records are still arriving. After
# that, one such link is opened in each interval.
FAR_SECONDS, ARRIVING_SECONDS, FAR_INTERVAL = 2.0, 15.0, 1.0
# Seconds for each neighbour, between opening two of the few links. All may be starting on one channel, and
# others may call first.
OPENING_EACH = 0.008

HISTORY, ASSUMED_HISTORY = 32, 8  # announcements; half of the assumed ones count as heard
# Added to the share that is heard of a neighbour that has a link, and again if it is among the best already.
# Together they exceed the noise in that share, so links do not come and go with it.
HEAD_START = 0.2
FRESH_SECONDS = 2.0  # for which an announcement may wait for its answer
LINKING_SECONDS = 3.0  # after which a neighbour that has yet to link no longer keeps another from its place
BACKOFF, LONGEST_WAIT = 1 / 16, 30.0  # between answers that lead nowhere; the first is a share of their time


class Speaker:
    """A neighbour whose announcements are heard."""

    def __init__(self, first: HeardAnnouncement) -> None:
        self.latest = first
        self._history = self._span = 1  # a bit for each of its latest announcements, and how many those are
        self._is_answered = False
        self._answered_at, self._answering_since = -math.inf, math.inf

    @property
    def share_heard(self) -> float:
        return (self._history.bit_count() + ASSUMED_HISTORY / 2) / (self._span + ASSUMED_HISTORY)

    def hear(self, heard: HeardAnnouncement) -> None:
        gap = (heard.announcement.serial - self.latest.announcement.serial) % SERIAL_COUNT
        self._history = (self._history << gap | 1) % (1 << HISTORY)
        self._span = min(self._span + gap, HISTORY)
        self.latest, self._is_answered = heard, False

    def is_fresh(self, now: float) -> bool:
        return now - self.latest.at < FRESH_SECONDS

    def has_failed(self, now: float) -> bool:
        return now - self._answering_since > LINKING_SECONDS

    def take_turn(self, now: float) -> bool:
        """Returns whether to answer its latest announcement now. Each gets at most one answer."""
        wait = min(BACKOFF * (now - self._answering_since), LONGEST_WAIT)
        if self._is_answered or not self.is_fresh(now) or now - self._answered_at < wait:
            return False
        self._is_answered, self._answered_at = True, now
        self._answering_since = min(self._answering_since, now)
        return True

    def note_linked(self) -> None:
        self._answering_since = math.inf


class Choice:
    def __init__(self, rng: Random, outflows: Iterable[Outflow]) -> None:
        self.wanted: set[bytes] = set()  # node ids, as are all below
        self.has_room = True  # for one more among the best
        self._best: set[bytes] = set()
        self._ahead_since: dict[bytes, float] = {}
        self._far_since: dict[bytes, float] = {}
        self._far: set[bytes] = set()  # those of them that are wanted
        self._far_chosen_at = self._opened_at = -math.inf
        self._rng, self._outflows = rng, outflows
        self._load = _TrafficMeter()

    def review(
        self,
        speakers: Mapping[bytes, Speaker],
        linked: Collection[bytes],
        links: Collection[Link],
        topology: Topology,
        now: float,
    ) -> None:
        """`linked` has the neighbours that a link on this network reaches, and `links` all of the node's."""
        self._load.count(links, now)
        is_busy = now - self._load.heavy_since >= BUSY_SECONDS
        self._choose_best(speakers, linked, BUSY_LINKS if is_busy else FEW_NEIGHBOURS, now)
        unlinked = {node: speaker for node, speaker in speakers.items() if node not in linked}
        self._choose_far(unlinked, topology, now)
        self.wanted = self._best | self._far | self._short_cuts(unlinked, topology, now)

    def _short_cuts(self, unlinked: Collection[bytes], topology: Topology, now: float) -> set[bytes]:
        ahead = {topology.nodes.get(name) for name in _members_ahead(self._outflows)} if unlinked else set()
        self._ahead_since = {node: self._ahead_since.get(node, now) for node in unlinked if node in ahead}
        wait = 0.0 if self._load.heavy_since <= now else LASTING_SECONDS
        return {node for node, since in self._ahead_since.items() if now - since >= wait}

    def _choose_best(
        self, speakers: Mapping[bytes, Speaker], linked: Collection[bytes], places: int, now: float
    ) -> None:
        def merit(node: bytes) -> float:
            share = speakers[node].share_heard if node in speakers else 0.5
            return share + HEAD_START * ((node in linked) + (node in self._best))

        fresh = [node for node, speaker in speakers.items() if speaker.is_fresh(now) and node not in linked]
        self._rng.shuffle(fresh)  # or all would choose the same of those that they hear equally well
        best: set[bytes] = set()
        for node in sorted([*linked, *fresh], key=merit, reverse=True):
            is_new = node not in linked and node not in self._best
            is_too_soon = len(best) < FEW_NEIGHBOURS and now - self._opened_at < OPENING_EACH * len(speakers)
            if places and not (is_new and is_too_soon):
                best.add(node)
                places -= node in linked or not speakers[node].has_failed(now)
                self._opened_at = now if is_new else self._opened_at
        self._best, self.has_room = best, places > 0

    def _choose_far(self, unlinked: Mapping[bytes, Speaker], topology: Topology, now: float) -> None:
        """Picks neighbours that the map does not put near. One that has fallen silent is not picked."""
        near = _near(topology, lambda _one, _other: True) if unlinked else set()
        self._far_since = {
            node: self._far_since.get(node, now)
            for node, speaker in unlinked.items()
            if node not in near and (node in self._far_since or speaker.is_fresh(now))
        }
        self._far &= self._far_since.keys()
        timeout = ARRIVING_SECONDS if topology.missing else FAR_SECONDS
        waiting = [
            node
            for node, since in self._far_since.items()
            if node not in self._far and unlinked[node].latest.at - since >= timeout
        ]
        if waiting and now - self._far_chosen_at >= FAR_INTERVAL:
            self._far.add(min(waiting, key=self._far_since.__getitem__))
            self._far_chosen_at = now


class _TrafficMeter:
    """Tells since when a node has carried heavy traffic."""

    def __init__(self) -> None:
        self.heavy_since = math.inf
        self._counted_at = -math.inf
        self._counts: dict[Link, tuple[int, int]] = {}  # of the data sent, and of all that was heard

    def count(self, links: Collection[Link], now: float) -> None:
        elapsed, earlier, packets = now - self._counted_at, self._counts, 0
        if elapsed < LEAST_COUNTING_SECONDS:
            return
        self._counts = {link: (link.sender.transmitter.data_packets, link.liveness.packets) for link in links}
        for link, (sent, heard) in self._counts.items():
            sent_before, heard_before = earlier.get(link, (0, 0))
            has_had_data = link.reporter.data_at > self._counted_at
            packets += sent - sent_before + has_had_data * (heard - heard_before)
        self.heavy_since = min(self.heavy_since, now) if packets >= HEAVY_PACKETS * elapsed else math.inf
        self._counted_at = now


def can_do_without(topology: Topology, neighbour: bytes) -> bool:
    """Whether the neighbour stays near without its link, even if others close theirs at the same time.

    All members put the links in one order, and a link may rely only on earlier ones. So no two rely on each
    other.
    """
    own = sorted((topology.here, neighbour), reverse=True)
    return neighbour in _near(topology, lambda *ends: sorted(ends, reverse=True) < own)


def _near(topology: Topology, may_use: Callable[[bytes, bytes], bool]) -> set[bytes]:
    """The members within `NEAR_HOPS`, by links that both ends find to work and that cost no money."""

    def works(start: bytes, end: bytes) -> bool:
        link = topology.link(start, end)
        return link is not None and link.state is not LinkState.SILENT and not link.is_metered

    near, latest = {topology.here}, [topology.here]
    for _ in range(NEAR_HOPS):
        earlier, latest = latest, []
        for start in earlier:
            for end in topology.links_of(start):
                if end not in near and may_use(start, end) and works(start, end) and works(end, start):
                    near.add(end)
                    latest.append(end)
    return near


def _members_ahead(outflows: Iterable[Outflow]) -> Iterator[str]:
    """The members that these flows will pass or reach.

    An idle one counts if it is a feed to many, whose data might not fit the air without group frames.
    """
    openings = [
        each.signalling.opening
        for each in outflows
        if each.label in each.link.scheduler.flows or each.signalling.opening.is_feed
    ]
    trees = [opening.route for opening in openings if isinstance(opening.route, wire.Tree)]
    for tree in trees:
        trees += tree.branches
        yield tree.name
