"""The handshake of a two-way link. Either end may call, to make the link or to renew its keys.

    caller                         callee
    knock: whom it calls      ->
                              <-   cookie: its node id, and a value for the caller's address
    initiation: the cookie,   ->
      and Noise's message 1   <-   response: Noise's message 2
    any data packet           ->   which confirms the keys

Only the caller repeats anything. Each message of the callee answers one that is at least as long, and the
callee works out no key before the cookie has come back.

Under a shared key the handshake is NNpsk0, which proves that key. Under the secret of an invited mesh it is
IKpsk1: the cookie brings the callee's public key, and each message its sender's certificate. So the first
message already proves the caller, and the secret alone gets nobody a link.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from bncd.protocol import noise
from bncd.protocol.config import Route
from bncd.protocol.context import Context
from bncd.protocol.identity.ledger import UntrustedError
from bncd.protocol.identity.trust import Trust
from bncd.protocol.session.keys import Key, SharedKey, mac, shared_key
from bncd.protocol.wire.packets import (
    ANYONE,
    FACTS_BYTES,
    INDEX_BYTES,
    INITIATION,
    KNOCK_BYTES,
    MESSAGE_OVERHEAD,
    NO_INDEX,
    Cookie,
    Facts,
    Kind,
    Knock,
)

PROLOGUE = b"bncd link 3"
# A burst of loss ends only after enough packets, so retries start fast and slow down gently.
FIRST_RETRY, BACKOFF = 0.025, 1 / 32  # the second is a share of the time spent trying
MOST_INITIATIONS, LEAST_ROUND_TRIPS = 32, 2  # of one call, and the time over which they are spread
RESPONSES_TRIED = 2  # for each initiation that is sent, since a false one costs a Diffie-Hellman too
HEADER_BYTES = 48  # of IPv6 and UDP, which take their time on a slow link
ATTEMPT_SECONDS = 10.0  # for which either end keeps the secrets of an unfinished handshake
COOKIE_SECONDS = 15.0  # a cookie holds for the period in which it was made, and for the next


class Agreement(NamedTuple):
    """What a handshake leaves one end with."""

    sending: Key
    receiving: Key
    peer: Facts


def stamp_of(now: float) -> int:
    return int(now * 1000) & 0xFFFF


def _seconds(earlier_stamp: int, later_stamp: int) -> float:
    return ((later_stamp - earlier_stamp) & 0xFFFF) / 1000


def refusal(trust: Trust, proof: bytes) -> bytes:
    """Tells a node why it is refused. An honest one passes that on to the members that only it reaches."""
    return shared_key(trust.secret).sign(Kind.REFUSAL, NO_INDEX, proof)


def least_mtu(certificate: bytes) -> int:
    """The size of the longest IP packet that a handshake with this certificate takes."""
    noise_bytes = 2 * (noise.KEY_BYTES + noise.TAG_BYTES) + FACTS_BYTES + len(certificate)
    return HEADER_BYTES + MESSAGE_OVERHEAD + INITIATION.size + noise_bytes


def _prologue(call: bytes, callee: bytes, trust: Trust | None) -> bytes:
    return PROLOGUE + call + callee + (trust.ledger.mesh if trust else b"")


def _pack_facts(own: Facts, trust: Trust | None) -> bytes:
    return own.pack() + (trust.certificate.packed if trust and trust.certificate else b"")


def _read_facts(payload: bytes, proven_key: bytes, trust: Trust | None) -> Facts:
    facts = Facts.unpack(payload)
    if trust is None:
        return facts
    certificate = trust.check(payload[FACTS_BYTES:])
    if certificate.agreement_key != proven_key or not certificate.is_of(facts.node):
        raise UntrustedError("it poses as another member")
    return facts._replace(certificate=certificate)


class Call:
    """One attempt of the caller."""

    def __init__(
        self, shared: SharedKey, index: bytes, callee: bytes | None, trust: Trust | None = None
    ) -> None:
        """`callee` is the identity that alone may answer, if any. `trust` goes with the mesh's secret."""
        self._trust, self._callee_key = trust, b""
        self._knocks_long = 0.0  # how many knocks take as long as the initiation
        self._responses_tried = 0
        self.shared, self.index, self.callee = shared, index, callee
        self.initiation = b""
        self.round_trip = 0.0
        self.spacing = 0.0  # between initiations, so that they build no queue on a slow link
        self._stamp = 0  # of the latest knock that was answered
        self._repeats, self._spoke_at = 0, -math.inf

    @property
    def least_spacing(self) -> float:
        """With less, a call over a long link would be given up before its response could come."""
        return LEAST_ROUND_TRIPS * self.round_trip / MOST_INITIATIONS

    def knock(self, doubted: bytes, now: float) -> bytes:
        self._spoke_at = now
        callee = self.shared.disguise(self.callee + self.index) if self.callee else ANYONE
        padding = bytes(noise.KEY_BYTES if self._trust else 0)  # for the key in the cookie
        return self.shared.sign(
            Kind.KNOCK, self.index, Knock(stamp_of(now), callee, doubted).pack() + padding
        )

    def awaits(self, shared: SharedKey, now: float) -> bool:
        """Whether it awaits a cookie under this key."""
        return (
            not self.initiation and shared.key == self.shared.key and now - self._spoke_at < ATTEMPT_SECONDS
        )

    def has_failed(self, now: float) -> bool:
        is_over = self._repeats >= MOST_INITIATIONS or now - self._spoke_at >= ATTEMPT_SECONDS
        return bool(self.initiation) and is_over

    def initiate(self, cookie: Cookie, ephemeral: bytes, own: Facts, now: float) -> None:
        """Raises MalformedError."""
        trust, self._callee_key = self._trust, cookie.key
        self.round_trip = _seconds(cookie.stamp, stamp_of(now))
        self._stamp = cookie.stamp
        self._spoke_at = now
        prologue, static = _prologue(self.index, cookie.node, trust), trust.keys.agreement if trust else None
        self._noise = noise.Initiator(
            self.shared.psk, prologue, ephemeral, _pack_facts(own, trust), static, cookie.key
        )
        body = INITIATION.pack(cookie.node, cookie.value) + self._noise.request
        self.initiation = self.shared.sign(Kind.INITIATION, self.index, body)
        self._knocks_long = (len(self.initiation) + HEADER_BYTES) / (
            KNOCK_BYTES + len(cookie.key) + HEADER_BYTES
        )
        self.spacing = self.round_trip * self._knocks_long / 2  # the round trip has a knock's time each way

    def learn_from(self, later: Cookie, now: float) -> None:
        """Shortens the spacing if a second knock has met no queue: the link is then long, and not slow."""
        gap, self._stamp = _seconds(self._stamp, later.stamp), later.stamp
        if _seconds(later.stamp, stamp_of(now)) < self.round_trip + gap / 4:
            self.spacing = min(self.spacing, self._knocks_long * gap)

    def repeat(self) -> bytes:
        self._repeats += 1
        return self.initiation

    def finish(self, response: bytes) -> Agreement:
        """Raises MalformedError unless the response is to this call. The true one may still follow."""
        if self._responses_tried >= RESPONSES_TRIED * max(self._repeats, 1):
            raise noise.NoiseError("more responses have come than were called for")
        self._responses_tried += 1
        payload, split = self._noise.finish(response)
        peer = _read_facts(payload[INDEX_BYTES:], self._callee_key, self._trust)
        sending = Key(payload[:INDEX_BYTES], split.sending, self.shared)
        return Agreement(sending, Key(self.index, split.receiving, self.shared), peer)


class Answer:
    """The callee's side of one initiation. Under a shared key, only responding takes a Diffie-Hellman."""

    def __init__(
        self, shared: SharedKey, call: bytes, node: bytes, request: bytes, trust: Trust | None = None
    ) -> None:
        """Raises MalformedError."""
        self._shared, self._call, self._trust = shared, call, trust
        static = trust.keys.agreement if trust else None
        self._noise = noise.Responder(shared.psk, _prologue(call, node, trust), request, static)
        self.peer = _read_facts(self._noise.payload, self._noise.remote_static, trust)

    def respond(self, index: bytes, ephemeral: bytes, own: Facts) -> tuple[bytes, Agreement]:
        """Raises MalformedError."""
        shared = self._shared
        message, split = self._noise.answer(ephemeral, index + _pack_facts(own, self._trust))
        keys = Key(self._call, split.sending, shared), Key(index, split.receiving, shared)
        return shared.sign(Kind.RESPONSE, self._call, message), Agreement(*keys, self.peer)


class Cookies:
    """Makes and checks a node's cookies, and keeps each response for as long as its cookie holds.

    So an initiation is worked on once, however often it is repeated or played back.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._secret = context.entropy(noise.KEY_BYTES)
        self._latest_call, self._sent_at = b"", -math.inf
        self._responses: dict[int, dict[bytes, bytes]] = {}  # by period, and by initiation

    def send(self, shared: SharedKey, call: bytes, stamp: int, route: Route, now: float) -> None:
        """Answers a knock with a cookie. A copy right behind the knock, as from another port, gets none."""
        if call == self._latest_call and now - self._sent_at < FIRST_RETRY / 2:
            return
        self._latest_call, self._sent_at = call, now
        value = self._value(int(now / COOKIE_SECONDS), route)
        trust = self._context.trust.under(shared.key)
        cookie = Cookie(stamp, self._context.node_id, value, trust.keys.agreement_key if trust else b"")
        self._context.send([shared.sign(Kind.COOKIE, call, cookie.pack())], route)

    def responses(self, value: bytes, route: Route, now: float) -> dict[bytes, bytes] | None:
        """Returns the responses under cookies as old as this one, or None if it does not hold."""
        period = int(now / COOKIE_SECONDS)
        self._responses = {each: self._responses.get(each, {}) for each in (period, period - 1)}
        for each, responses in self._responses.items():
            if value == self._value(each, route):
                return responses
        return None

    def _value(self, period: int, route: Route) -> bytes:
        return mac(self._secret, f"{period} {route}".encode())
