"""A link's keys and its peer's facts. `two_way.py` and `one_way.py` are the two ways to come by them.

The packet counter runs on through every change of keys, so reports, repair and the rate notice none.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Generic, Protocol, TypeVar

from bncd.protocol.config import MAX_KEEPALIVE, MIN_MTU, LinkConfig, Route
from bncd.protocol.context import Context
from bncd.protocol.session import _native
from bncd.protocol.session.handshake import ATTEMPT_SECONDS
from bncd.protocol.session.inbound import Inbound
from bncd.protocol.session.keys import Indices, Key
from bncd.protocol.wire.packets import METERED, Facts

MAX_KEYS_HELD = 3  # the last, and two that are made at once when both ends call
SILENCE_MARGIN = 0.5  # beyond a keepalive
GIVE_UP_AFTER = 2.0  # seconds of asking a silent peer in vain; then another node may take its place


class SessionLink(Protocol):
    """What a session needs of its link."""

    route: Route | None

    def send_handshake(self, packet: bytes) -> None: ...

    def on_session(self, now: float) -> None:
        """Takes note of new keys, of their loss, or of a change in the peer's facts."""


AnyLink = TypeVar("AnyLink", bound=SessionLink)


class Session(ABC, Generic[AnyLink]):
    def __init__(
        self, context: Context, indices: Indices[Session[AnyLink]], link: AnyLink, settings: LinkConfig
    ) -> None:
        self.link = link
        self.config = settings  # this end's, but as agreed for those that both ends must share
        self.peer: Facts | None = None
        self.inbound: Inbound | None = None  # while there is a key for the peer's packets
        self.is_established = False  # there is a key to seal with
        self.round_trip: float | None = None  # of the last handshake, if this end called
        self.counter = context.first.packet  # the next packet's
        self._context, self._indices, self._id = context, indices, context.entropy(4)
        self._settings, self._features, self._is_dialled = settings, 0, False
        self._vouched_until = -math.inf
        self._sending: Key | None = None
        self._receiving: list[Key] = []
        self._retry = context.timers.new(self._speak)
        self._upkeep = context.timers.new(self._tidy)

    def seal(self, frames: list[bytes], now: float) -> list[bytes]:
        """Makes a packet of each item. Call it only while the session is established."""
        key = self._sending
        assert key
        packets = _native.seal_run(key.encrypt, key.prefix, self.counter, frames)
        self.counter += len(packets)
        return packets

    @abstractmethod
    def doubt(self, now: float) -> None:
        """Asks whether the peer still has the keys. Call it when a report is overdue."""

    @abstractmethod
    def hurry(self, interval: float, now: float) -> None:
        """Calls at least this often for a while. Call it often while data waits for keys."""

    @abstractmethod
    def has_sent(self, call: bytes) -> bool:
        """Whether its present knocks or offers have this index."""

    def vouch(self, until: float) -> None:
        """Has the peer count as heard until then. It has proven that it still holds the link."""
        self._vouched_until = until

    def is_fresh(self, now: float) -> bool:
        """Whether the peer's keys have worked within about a keepalive."""
        return now - self._heard_at < self.config.keepalive + SILENCE_MARGIN

    def is_with(self, facts: Facts) -> bool:
        """Whether these are the facts of the very link at the far end."""
        return self.peer is not None and (self.peer.node, self.peer.link) == (facts.node, facts.link)

    def accepts(self, facts: Facts, now: float) -> bool:
        """Whether this may be the peer. A link stays with its node, through restarts, while that is heard."""
        bound, known, new = self._bound_to(now), self.peer and self.peer.certificate, facts.certificate
        is_other_member = bool(known and new and known.name != new.name)
        return bound is None or (bound == facts.identity and not is_other_member)

    def configure(self, settings: LinkConfig, features: int, now: float, *, is_dialled: bool) -> None:
        """Takes this end's settings. Only a session that `is_dialled` keeps calling a peer that is away."""
        self._settings, self._features, self._is_dialled = settings, features, is_dialled
        self._agree()
        self._drop_stale_keys(now)
        self._retry.by(now)

    def reset(self) -> None:
        """Forgets the peer and all keys, and falls silent until it is configured again."""
        self._forget_keys(self._receiving)
        self._seal_with(None)
        self.peer = None
        self._retry.stop()
        self._upkeep.stop()

    @abstractmethod
    def _speak(self, now: float) -> None:
        """Sends the message that is due, if any, and sets `_retry` for the next."""

    @property
    def _heard_at(self) -> float:
        return max(self.inbound.highest_at, self._vouched_until) if self.inbound else -math.inf

    def _bound_to(self, now: float) -> bytes | None:
        """The identity that the link belongs to, or None if it is open to any."""
        if self.peer and self.inbound:
            is_gone = now - self._heard_at > 2 * (self.config.keepalive + GIVE_UP_AFTER)
            return None if is_gone else self.peer.identity
        return None

    def _facts(self, now: float) -> Facts:
        context, settings = self._context, self._settings
        return Facts(
            node=context.node_id,
            identity=context.state.identity,
            link=self._id,
            counter=self.counter,
            stamp=int(now * 1000),
            mtu=settings.mtu,
            keepalive_ms=round(settings.keepalive * 1000),
            features=self._features | settings.metered * METERED,
        )

    def _agree(self) -> None:
        """What either end has set to save data holds for both."""
        self.config = own = self._settings
        if peer := self.peer:
            self.config = replace(
                own,
                mtu=max(min(own.mtu, peer.mtu), MIN_MTU),
                keepalive=max(own.keepalive, min(peer.keepalive_ms / 1000, MAX_KEEPALIVE)),
                metered=own.metered or bool(peer.features & METERED),
            )

    def _seal_with(self, key: Key | None) -> None:
        self._sending, self.is_established = key, key is not None

    def _open_with(self, key: Key, peer: Facts, now: float) -> None:
        """Adds a receiving key. Keeps the replay window if the same link of the peer was heard lately.

        It also keeps one that has had no packet yet. When both ends call at once over a slow link, the peer
        may settle on the first of the two keys, and its packets may take seconds to come.
        """
        inbound = self.inbound
        is_awaited = inbound and inbound.is_unused and now - inbound.highest_at < ATTEMPT_SECONDS
        if not (self.is_with(peer) and (is_awaited or self.is_fresh(now))):
            self._forget_keys(self._receiving)
            self.peer, self.inbound = peer, Inbound(self._context, peer.counter, now)
        elif self.peer and peer.stamp >= self.peer.stamp:
            self.peer = peer
        assert self.inbound
        self._receiving.append(key)
        self._indices.admit(key, self.inbound, self)
        self._forget_keys(self._receiving[:-MAX_KEYS_HELD])
        self._agree()

    def _forget_keys(self, keys: list[Key]) -> None:
        for key in keys:
            self._indices.release(key.prefix)
        self._receiving = [key for key in self._receiving if key not in keys]
        if not self._receiving:
            self.inbound = None

    def _is_stale(self, key: Key, now: float) -> bool:
        return now >= key.expires_at or key.shared.key not in self._settings.keys

    def _drop_stale_keys(self, now: float) -> None:
        is_silent = self.inbound is not None and now >= self.inbound.trusted_until
        self._forget_keys([key for key in self._receiving if is_silent or self._is_stale(key, now)])

    def _tidy(self, now: float) -> None:
        before = self.inbound
        self._drop_stale_keys(now)
        self._upkeep.by(min([key.expires_at for key in self._receiving], default=math.inf))
        if self.inbound:
            self._upkeep.by(self.inbound.trusted_until)
        elif before:
            self.link.on_session(now)
