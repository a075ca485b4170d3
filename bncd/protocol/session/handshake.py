"""A link's own session, and proving to the peer that it is no recording.

The peer trusts a session once a hello in it has echoed a fresh nonce. The nonce comes from a
challenge, or from the peer's own hello. Hellos also carry the key exchange, which may ask for more of them.

    any state  --start-->    GREETING   hellos go out, to draw a challenge
    any state  --a nonce-->  ECHOING    hellos go out, and echo it
    any state  --a report--> TRUSTED    the peer has named the session, so hellos stop
    any state  --retire-->   RETIRED    the peer listens no more, so hellos stop
"""

from __future__ import annotations

import math
from enum import Enum, auto

from bncd.protocol.config import LinkConfig
from bncd.protocol.context import Context
from bncd.protocol.session.exchange import KeyExchange
from bncd.protocol.session.sealing import Sealer
from bncd.protocol.wire import Challenge, Hello

NONCE_BYTES = 8
NONCE_LIFETIME = 30.0  # a hello that is held back for longer proves nothing
# Three packets must cross in turn. Where 45% are lost in bursts, retries that start fast and slow down
# gently make that take well under a second, and cost a dead link two packets for each keepalive.
FIRST_RETRY, BACKOFF = 0.02, 1.15


class State(Enum):
    GREETING = auto()
    ECHOING = auto()
    TRUSTED = auto()
    RETIRED = auto()


class Handshake:
    def __init__(self, context: Context, key: bytes, features: int, now: float) -> None:
        self.nonce = context.entropy(NONCE_BYTES)  # for the peer's next session to echo, once
        self.peer: Hello | None = None
        self.peer_node: bytes | None = None
        self.sealer = Sealer(key, context.entropy, context.first.packet)
        self.exchange = KeyExchange(context.entropy, self.sealer, features)
        self._context, self._features = context, features
        self._nonce_made_at = now
        self._echo = bytes(NONCE_BYTES)
        self.state, self._due, self._retry = State.GREETING, now, FIRST_RETRY

    @property
    def due(self) -> float:
        """When the next hello is."""
        return min(self._due, self.exchange.due)

    def start(self, key: bytes, now: float) -> None:
        """Begin a new session."""
        self.sealer = Sealer(key, self._context.entropy)
        self.exchange.start(self.sealer, self._features, now)
        self._enter(State.GREETING, now)

    def announce(self, features: int) -> bool:
        """Sets the features. Returns True if they have changed, which calls for a new session."""
        earlier, self._features = self._features, features
        return features != earlier

    def forget_peer(self) -> None:
        self.peer = self.peer_node = None

    def spend_nonce(self, now: float) -> None:
        self.nonce, self._nonce_made_at = self._context.entropy(NONCE_BYTES), now

    def review(self, now: float, *, has_sent_data: bool) -> None:
        if now - self._nonce_made_at > NONCE_LIFETIME:
            self.spend_nonce(now)
        self.exchange.review(now, has_sent_data=has_sent_data)

    def on_challenge(self, challenge: Challenge, now: float) -> None:
        if challenge.nonce != self._echo:
            self.exchange.on_challenge(now)
        self._echo, self.peer_node = challenge.nonce, challenge.node
        self._enter(State.ECHOING, now)

    def on_hello(self, hello: Hello, now: float) -> None:
        if self.peer is None or hello.node != self.peer.node:
            self.answer(hello, now)
        self.peer, self.peer_node = hello, hello.node

    def answer(self, hello: Hello, now: float) -> None:
        self._echo = hello.nonce
        self._enter(State.ECHOING, now)

    def on_report(self) -> None:
        self._enter(State.TRUSTED, math.inf)

    def retire(self) -> None:
        self._enter(State.RETIRED, math.inf)

    def hello(self, link: LinkConfig, round_trip: float, now: float) -> bytes:
        if self._due < math.inf:
            self._due = now + self._retry
        self._retry = min(self._retry * BACKOFF, link.keepalive / 2)
        fields = link.feedback, link.mtu, self.nonce, self._echo, self._features, math.ceil(link.keepalive)
        exchange = self.exchange.message(round_trip, link.keepalive / 2, now)
        return Hello(self._context.node_id, *fields, exchange).pack()

    def _enter(self, state: State, hello_due: float) -> None:
        self.state, self._due, self._retry = state, hello_due, FIRST_RETRY
