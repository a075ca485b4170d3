"""A link's own session, and proving to the peer that it is no recording.

The peer trusts a session once a hello in it has echoed a fresh nonce. The nonce comes from a
challenge, or from the peer's own hello.
"""

from __future__ import annotations

import math

from bncd.protocol.context import Context
from bncd.protocol.sealing import VERSION, Sealer
from bncd.protocol.wire import Challenge, Hello

NONCE_BYTES = 8
FIRST_RETRY, SLOWEST_RETRY, BACKOFF = 0.02, 0.5, 1.15


class Handshake:
    def __init__(self, context: Context, key: bytes, now: float) -> None:
        self.nonce = context.entropy(NONCE_BYTES)  # for the peer's next session to echo, once
        self.peer: Hello | None = None
        self.peer_node: bytes | None = None
        self._context = context
        self._echo = bytes(NONCE_BYTES)
        self.sealer = Sealer(key, context.entropy, context.first.packet)
        self.greet(now)

    def start_session(self, key: bytes, now: float) -> None:
        self.sealer = Sealer(key, self._context.entropy)
        self.greet(now)

    def greet(self, now: float) -> None:
        """Send hellos until a report shows that the peer trusts this session."""
        self.due, self._retry = now, FIRST_RETRY

    def spend_nonce(self) -> None:
        self.nonce = self._context.entropy(NONCE_BYTES)

    def on_challenge(self, challenge: Challenge, now: float) -> None:
        self._echo, self.peer_node = challenge.nonce, challenge.node
        self.greet(now)

    def on_hello(self, hello: Hello, now: float) -> None:
        if self.peer is None or hello.node != self.peer.node:
            self._echo = hello.nonce
            self.greet(now)
        self.peer, self.peer_node = hello, hello.node

    def on_trusted(self) -> None:
        self.due = math.inf

    def hello(self, feedback: bool, mtu: int, now: float) -> bytes:
        self.due = now + self._retry
        self._retry = min(self._retry * BACKOFF, SLOWEST_RETRY)
        return Hello(VERSION, VERSION, self._context.node_id, feedback, mtu, self.nonce, self._echo).pack()
