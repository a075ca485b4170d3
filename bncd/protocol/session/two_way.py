"""When a two-way link calls its peer, and what it makes of each handshake. `handshake.py` has the messages.

If both ends call at once, both handshakes end, and each end holds both keys.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from bncd.protocol import noise
from bncd.protocol.config import LinkConfig
from bncd.protocol.context import Context
from bncd.protocol.session.handshake import ATTEMPT_SECONDS, BACKOFF, FIRST_RETRY, Agreement, Answer, Call
from bncd.protocol.session.keys import Indices, SharedKey, shared_key
from bncd.protocol.session.session import GIVE_UP_AFTER, AnyLink, Session
from bncd.protocol.wire.packets import NO_INDEX, Cookie, prefix

# Keys are renewed after WireGuard's two minutes, or after so many keepalives where that is longer.
RENEW_AFTER, RENEW_KEEPALIVES = 120.0, 30
GRACE = 60.0  # from then until they expire
QUIET = 0.1  # seconds of silence before a doubt is worth a knock, and between such knocks
HURRY_SECONDS = 1.0
CAP_SHARE = 0.1  # that initiations may take


class _Unconfirmed(NamedTuple):
    agreement: Agreement
    told: object  # the settings that the response stated


class TwoWaySession(Session[AnyLink]):
    def __init__(
        self, context: Context, indices: Indices[Session[AnyLink]], link: AnyLink, settings: LinkConfig
    ) -> None:
        super().__init__(context, indices, link, settings)
        self.responded_at = -math.inf
        self._call: Call | None = None
        self._unconfirmed: _Unconfirmed | None = None
        self._least_wait = FIRST_RETRY
        self._calling_since = self._renew_at = math.inf
        self._doubted_since = self._knocked_at = self._established_at = -math.inf
        self._hurried_wait = self._hurried_until = -math.inf
        self._discovered_until = -math.inf  # an inbound link calls again until then, if its call fails

    def doubt(self, now: float) -> None:
        is_quiet = self.inbound and now - self.inbound.highest_at > QUIET
        is_due = now - self._knocked_at > self._hurried(QUIET, now)
        if self._sending and is_quiet and is_due and not self._is_initiating:
            self._knock(self._sending.prefix[1:] if self.is_fresh(now) else NO_INDEX, now)

    def hurry(self, interval: float, now: float) -> None:
        self._hurried_wait, self._hurried_until = max(interval, FIRST_RETRY), now + HURRY_SECONDS
        if not self._is_initiating:
            self._retry.by(max(self._knocked_at + self._hurried_wait, now))

    def has_sent(self, call: bytes) -> bool:
        return self._call is not None and self._call.index == call

    def configure(self, settings: LinkConfig, features: int, now: float, *, is_dialled: bool) -> None:
        told = self._told
        super().configure(settings, features, now, is_dialled=is_dialled)
        if told != self._told:
            self._end_call()
            self._renew_at = now

    def reset(self) -> None:
        super().reset()
        self._end_call()
        self._drop_unconfirmed()
        self._least_wait, self._calling_since, self._discovered_until = FIRST_RETRY, math.inf, -math.inf

    # As the caller

    def on_cookie(self, shared: SharedKey, cookie: Cookie, now: float) -> bool:
        """Goes on to the initiation. Returns False unless a knock awaits the cookie."""
        call = self._call
        if call and call.initiation:
            earlier = call.spacing
            call.learn_from(cookie, now)
            if call.spacing < earlier:
                self._retry.by(now + max(call.spacing, call.least_spacing, self._least_wait))
        if not (call and call.awaits(shared, now) and call.callee == self._bound_to(now)):
            return False
        self._initiate(call, cookie, now)
        return True

    def on_discovered(self, cookie: Cookie, announced_at: float, now: float) -> None:
        """Calls with a cookie that has answered an announcement, unless keys were agreed since that."""
        if not self._is_initiating and announced_at >= self._established_at:
            self._initiate(self._new_call(now), cookie, now)
            self._discovered_until = now + ATTEMPT_SECONDS

    def on_response(self, response: bytes, now: float) -> bool:
        """Takes the new keys. Returns False if they are not wanted. Raises MalformedError."""
        if not (self._call and self._is_initiating):
            return False
        agreement = self._call.finish(response)
        if not self.accepts(agreement.peer, now):
            return False
        self.round_trip = self._call.round_trip
        self._establish(agreement, now)
        return True

    @property
    def _is_initiating(self) -> bool:
        return self._call is not None and bool(self._call.initiation)

    def _speak(self, now: float) -> None:
        if self.link.route is None:
            return
        if self._call and self._call.has_failed(now):
            self._end_call()
            self._least_wait = min(2 * self._least_wait, ATTEMPT_SECONDS)
        longest_wait = self._hurried(self.config.keepalive / 2, now)
        is_calling = self._is_dialled or now < self._discovered_until
        if self._call and self._is_initiating:
            self.link.send_handshake(self._call.repeat())
            self._retry.set(now + max(self._spacing(self._call), min(self._least_wait, longest_wait)))
        elif now >= self._renew_at if self.is_established else is_calling:
            self._calling_since = min(self._calling_since, now)
            self._knock(NO_INDEX, now)
            wait = max(BACKOFF * (now - self._calling_since), self._least_wait)
            self._retry.set(now + min(wait, longest_wait))
        else:
            self._retry.set(self._renew_at if self.is_established else math.inf)

    def _hurried(self, wait: float, now: float) -> float:
        return min(wait, self._hurried_wait) if now < self._hurried_until else wait

    def _spacing(self, call: Call) -> float:
        """The least time between initiations. A link with a cap need not show that it is not slow."""
        cap = self.config.cap(self.config.mtu)
        spacing = min(call.spacing, len(call.initiation) / (CAP_SHARE * cap)) if cap else call.spacing
        return max(spacing, call.least_spacing)

    def _knock(self, doubted: bytes, now: float) -> None:
        if self.inbound and self._doubted_since <= self.inbound.highest_at:
            self._doubted_since = now
        # A new index for each callee, or a copy of a knock for anyone would pass for one with a name.
        call = self._call if self._call and self._call.callee == self._bound_to(now) else self._new_call(now)
        self._knocked_at = now
        self.link.send_handshake(call.knock(doubted, now))

    def _bound_to(self, now: float) -> bytes | None:
        heard_at = self.inbound.highest_at if self.inbound else -math.inf
        is_given_up = heard_at < self._doubted_since < self._knocked_at - GIVE_UP_AFTER
        return None if is_given_up else super()._bound_to(now)

    def _new_call(self, now: float) -> Call:
        self._end_call()
        key, index = self._settings.keys[0], self._indices.reserve(self)
        self._call = Call(shared_key(key), index, self._bound_to(now), self._context.trust.under(key))
        return self._call

    def _initiate(self, call: Call, cookie: Cookie, now: float) -> None:
        try:
            call.initiate(cookie, self._context.entropy(noise.KEY_BYTES), self._facts(now), now)
        except noise.NoiseError:
            self._end_call()  # so that false cookies cost no more than one try for each knock
            raise
        self._retry.set(now)

    def _end_call(self) -> None:
        if self._call:
            self._indices.release(prefix(self._call.index))
        self._call = None

    # As the callee

    def respond(self, answer: Answer, now: float) -> bytes:
        """Returns the response. Nothing else changes until `confirm`. Raises MalformedError."""
        self._drop_unconfirmed()
        self.responded_at, index = now, self._indices.unused()
        response, agreement = answer.respond(index, self._context.entropy(noise.KEY_BYTES), self._facts(now))
        self._indices.waiting[prefix(index)] = self
        self._unconfirmed = _Unconfirmed(agreement, self._told)
        self._upkeep.by(now + ATTEMPT_SECONDS)
        return response

    def confirm(self, packet: bytes, now: float) -> bool:
        """Takes the keys of the last response, if the caller has sealed this packet with them."""
        if self._unconfirmed is None:
            return False
        agreement, told = self._unconfirmed
        if agreement.receiving.peek(packet, agreement.peer.counter) is None:
            return False
        if not self.accepts(agreement.peer, now):
            return False
        self._unconfirmed, self.round_trip = None, now - self.responded_at
        self._establish(agreement, now)
        # The caller renews first, unless the settings here have changed since the response.
        self._renew_at = self._renew_at + GRACE / 6 if told == self._told else now
        self._retry.set(self._renew_at)
        return True

    def _drop_unconfirmed(self) -> None:
        if self._unconfirmed:
            self._indices.release(self._unconfirmed.agreement.receiving.prefix)
        self._unconfirmed = None

    # As either

    @property
    def _told(self) -> object:
        """The settings that the peer learns only from a handshake."""
        settings = self._settings
        return settings.keys[0], settings.mtu, settings.keepalive, settings.metered, self._features

    def _establish(self, agreement: Agreement, now: float) -> None:
        sending, receiving, peer = agreement
        if self._unconfirmed and self._unconfirmed.agreement.peer.node != peer.node:
            self._drop_unconfirmed()
        self._end_call()
        self._open_with(receiving, peer, now)
        self._seal_with(sending)
        self._established_at = self._hurried_until = now
        self._least_wait, self._calling_since = FIRST_RETRY, math.inf
        self._renew_at = now + max(RENEW_AFTER, RENEW_KEEPALIVES * self.config.keepalive)
        sending.expires_at = receiving.expires_at = self._renew_at + GRACE
        self._retry.set(self._renew_at)
        self._tidy(now)
        self.link.on_session(now)

    def _drop_stale_keys(self, now: float) -> None:
        super()._drop_stale_keys(now)
        if self._sending and (self._is_stale(self._sending, now) or not self.inbound):
            self._forget_keys(self._receiving)
            self._seal_with(None)
            self._retry.by(now)
        if self._unconfirmed:
            ends_at = self.responded_at + ATTEMPT_SECONDS
            if now >= ends_at or self._is_stale(self._unconfirmed.agreement.sending, now):
                self._drop_unconfirmed()
            else:
                self._upkeep.by(ends_at)
