"""A link's own session, and proving to the peer that it is no recording.

The peer trusts a session once a hello in it has echoed a fresh nonce. The nonce comes from a
challenge, or from the peer's own hello. Data may be sent in any state.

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
from bncd.protocol.session.sealing import Sealer
from bncd.protocol.wire import VERSION, Challenge, Hello

NONCE_BYTES = 8
# Three packets must cross in turn. Where 45% are lost in bursts, retries that start fast and slow down
# gently make that take well under a second, and cost a dead link two packets for each keepalive.
FIRST_RETRY, BACKOFF = 0.02, 1.15


class State(Enum):
    GREETING = auto()
    ECHOING = auto()
    TRUSTED = auto()
    RETIRED = auto()


class Handshake:
    def __init__(self, context: Context, key: bytes, now: float) -> None:
        self.nonce = context.entropy(NONCE_BYTES)  # for the peer's next session to echo, once
        self.peer: Hello | None = None
        self.peer_node: bytes | None = None
        self.sealer = Sealer(key, context.entropy, context.first.packet)
        self._context = context
        self._echo = bytes(NONCE_BYTES)
        self.state, self.due, self._retry = State.GREETING, now, FIRST_RETRY  # `due` is the next hello's

    def start(self, key: bytes, now: float) -> None:
        """Begin a new session."""
        self.sealer = Sealer(key, self._context.entropy)
        self._enter(State.GREETING, now)

    def forget_peer(self) -> None:
        self.peer = self.peer_node = None

    def spend_nonce(self) -> None:
        self.nonce = self._context.entropy(NONCE_BYTES)

    def on_challenge(self, challenge: Challenge, now: float) -> None:
        self._echo, self.peer_node = challenge.nonce, challenge.node
        self._enter(State.ECHOING, now)

    def on_hello(self, hello: Hello, now: float) -> None:
        if self.peer is None or hello.node != self.peer.node:
            self._echo = hello.nonce
            self._enter(State.ECHOING, now)
        self.peer, self.peer_node = hello, hello.node

    def on_report(self) -> None:
        self._enter(State.TRUSTED, math.inf)

    def retire(self) -> None:
        self._enter(State.RETIRED, math.inf)

    def hello(self, link: LinkConfig, features: int, now: float) -> bytes:
        self.due = now + self._retry
        self._retry = min(self._retry * BACKOFF, link.keepalive / 2)
        terms = link.feedback, link.mtu, self.nonce, self._echo, features, math.ceil(link.keepalive)
        return Hello(VERSION, VERSION, self._context.node_id, *terms).pack()

    def _enter(self, state: State, hello_due: float) -> None:
        self.state, self.due, self._retry = state, hello_due, FIRST_RETRY
