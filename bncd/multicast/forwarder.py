"""Passes each multicast message on to this member's neighbours in the tree, on the streams that lead to them.

So a member keeps a stream for each such neighbour, however many others send, and what the streams offer holds
here too: repair, sealing, and rest while there is nothing to carry.
"""

from __future__ import annotations

import math
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from enum import StrEnum

from bncd.multicast.envelope import Envelope
from bncd.multicast.ration import Ration
from bncd.multicast.tree import MOST_BYTES_PER_SECOND, Audience, Tree
from bncd.protocol.config import MAX_MEMBERS
from bncd.protocol.identity.keys import is_signed
from bncd.protocol.node import Node
from bncd.protocol.sealing.window import Window
from bncd.protocol.wire import MalformedError
from bncd.protocol.wire.rules import Service
from bncd.protocol.wire.statements import Certificate

REVIEW_SECONDS = 0.1  # between two looks at the map, while messages come
KEPT_SECONDS, MAX_KEPT = 2.0, 4096  # for the neighbours that a change of the tree brings meanwhile
MAX_ORIGINS = 2 * MAX_MEMBERS  # whose numbers are remembered
SHUNNED_SECONDS = 1.0  # after a false signature, so that a flood of them costs few checks


class Loss(StrEnum):
    """Why a message goes no further, as the endpoint counts it."""

    MALFORMED = "malformed"
    NOBODY = "no_client"
    UNPROVEN = "wrong_source"
    RULES = "multicast_rules"
    DUPLICATE = "multicast_duplicate"
    RATE = "multicast_rate"


@dataclass(slots=True)
class _Kept:
    origin: bytes
    message: bytes
    came_from: bytes
    expiry: float
    offered_to: Collection[bytes] = ()


class Forwarder:
    def __init__(self, node: Node, tunnel: str, drop: Callable[[Loss, str, float], None], now: float) -> None:
        """`drop` is also told a member's name, which for the rate is the origin's, and the time."""
        self._node, self._tunnel, self._drop = node, tunnel, drop
        self._number = int(now * 1e6)  # past those of an earlier forwarder of this run
        self._tree: Tree | None = None
        self._reviewed_at = -math.inf
        self._members: dict[bytes, Certificate | None] = {}  # that have an address in the tunnel
        self._audiences: dict[bytes, Audience] = {}  # by origin
        self._rules_number = 0
        self._windows: dict[bytes, Window] = {}  # by origin, the latest heard last
        self._intake, self._rations = Ration(), defaultdict[bytes, Ration](Ration)  # the second by neighbour
        self._shunned_until: dict[bytes, float] = {}
        self._kept: deque[_Kept] = deque(maxlen=MAX_KEPT)
        self._following = node.timers.new(self._follow_tree)

    def send(self, contents: list[bytes], now: float) -> None:
        tree, trust, taken = self._current_tree(now), self._node.trust, []
        here = tree.topology.here
        for content in contents:
            if len(self._audience(here)) < 2:
                self._drop(Loss.NOBODY, "", now)
            elif self._intake.take(here, len(content), MOST_BYTES_PER_SECOND, now):
                self._number += 1
                envelope = Envelope(here, self._number, content)
                if trust.certificate:
                    signature = trust.keys.signing.sign(envelope.signed_bytes(self._tunnel))
                    envelope = envelope._replace(signature=signature)
                taken.append(_Kept(here, envelope.pack(), here, now + KEPT_SECONDS))
            else:
                self._drop(Loss.RATE, tree.topology.names[here], now)
        self._keep(taken, tree, now)

    def receive(self, sender: str, messages: list[bytes], now: float) -> list[tuple[str, bytes]]:
        """Takes what a member passes on. Returns each content that is new, after the name of its origin."""
        tree, taken, contents = self._current_tree(now), [], []
        came_from, names = tree.topology.nodes.get(sender, b""), tree.topology.names
        for message in messages:
            try:
                envelope = Envelope.unpack(message)
            except MalformedError:
                self._drop(Loss.MALFORMED, sender, now)
                continue
            if loss := self._admit(envelope, came_from, tree.topology.here, now):
                self._drop(loss, names.get(envelope.origin, sender), now)
            else:
                taken.append(_Kept(envelope.origin, message, came_from, now + KEPT_SECONDS))
                contents.append((names[envelope.origin], envelope.content))
        self._keep(taken, tree, now)
        return contents

    def pause(self) -> None:
        """Sends nothing more until it is given a message. Call it before the tunnel goes."""
        self._kept.clear()
        self._following.stop()

    # What comes in

    def _admit(self, envelope: Envelope, came_from: bytes, here: bytes, now: float) -> Loss | None:
        origin = envelope.origin
        is_known = {origin, came_from, here} <= self._members.keys()
        if not is_known or now < self._shunned_until.get(came_from, now):
            return Loss.UNPROVEN
        if here not in self._audience(origin):
            return Loss.RULES
        window = self._window(origin, now)
        if origin == here or not window.is_new(envelope.number):
            return Loss.DUPLICATE
        if not self._intake.take(origin, len(envelope.content), MOST_BYTES_PER_SECOND, now):
            return Loss.RATE
        if (certificate := self._members[origin]) and not is_signed(
            certificate.signing_key, envelope.signed_bytes(self._tunnel), envelope.signature
        ):
            self._shunned_until[came_from] = now + SHUNNED_SECONDS
            return Loss.UNPROVEN
        window.accept(envelope.number)
        return None

    def _window(self, origin: bytes, now: float) -> Window:
        window = self._windows[origin] = self._windows.pop(origin, Window(0))
        if len(self._windows) > MAX_ORIGINS:
            del self._windows[next(iter(self._windows))]
        window.close_old_gaps(now)
        return window

    # What goes out

    def _keep(self, taken: list[_Kept], tree: Tree, now: float) -> None:
        if taken:
            self._pass_on(taken, tree, now)
            self._kept.extend(taken)
            self._following.by(now + REVIEW_SECONDS)

    def _follow_tree(self, now: float) -> None:
        while self._kept and self._kept[0].expiry <= now:
            self._kept.popleft()
        if self._kept:
            self._current_tree(now)
            self._following.set(now + REVIEW_SECONDS)

    def _pass_on(self, messages: Iterable[_Kept], tree: Tree, now: float) -> None:
        """Offers each to the neighbours that have not been offered it."""
        runs, names = defaultdict[bytes, list[bytes]](list), tree.topology.names
        for kept in messages:
            neighbours, earlier = tree.neighbours(self._audience(kept.origin)), kept.offered_to
            for node, rate in neighbours.items():
                if node in earlier or node in (kept.origin, kept.came_from):
                    continue
                if self._rations[node].take(kept.origin, len(kept.message), rate, now):
                    runs[node].append(kept.message)
                else:
                    self._drop(Loss.RATE, names[kept.origin], now)
            kept.offered_to = {*earlier, *neighbours} if earlier else neighbours
        for node, run in runs.items():
            self._node.submit_lightly(self._tunnel, run, now, names[node])

    # Who takes part

    def _current_tree(self, now: float) -> Tree:
        """While maps differ, the members' trees may not join up. So a new one gets the latest messages."""
        if self._node.access.rules_number != self._rules_number:
            self._rules_number, self._audiences = self._node.access.rules_number, {}
        if self._tree and (
            now < self._reviewed_at + REVIEW_SECONDS or self._tree.topology is self._node.mesh.topology
        ):
            return self._tree
        self._tree, self._reviewed_at = Tree(self._node.mesh.topology), now
        self._review_members(now)
        self._pass_on(self._kept, self._tree, now)
        return self._tree

    def _review_members(self, now: float) -> None:
        topology = self._node.mesh.topology
        members = {
            topology.nodes[name]: record.author.certificate
            for name, record in topology.members.items()
            if self._tunnel in record.tunnels and record.tunnels[self._tunnel].addresses
        }
        if members != self._members:
            self._members, self._audiences = members, {}
            for node in self._rations.keys() - members.keys():
                del self._rations[node]
            self._shunned_until = {node: until for node, until in self._shunned_until.items() if until > now}

    def _audience(self, origin: bytes) -> Audience:
        """The members that the rules let the origin reach. It is empty once the origin has gone."""
        if origin not in self._members:
            return Audience()
        key = origin if self._rules_number else b""  # with no rules all have the same
        if key not in self._audiences:
            allows, sender = self._node.access.allows, self._members[origin]
            self._audiences[key] = Audience(
                node
                for node, receiver in self._members.items()
                if node == origin or allows(sender, receiver, self._tunnel, Service.HOST)
            )
        return self._audiences[key]
