"""Lets in only packets that are authentic and new, finds their link, and answers handshakes."""

from __future__ import annotations

from functools import partial

from bncd.protocol.config import INSECURE_KEY, KEY_BYTES, NodeConfig, Route
from bncd.protocol.context import Context
from bncd.protocol.discovery import Discovery
from bncd.protocol.identity.checks import Check
from bncd.protocol.identity.ledger import UntrustedError
from bncd.protocol.limits import WorkLimit, put_latest
from bncd.protocol.link.link import Link
from bncd.protocol.peers import Peers
from bncd.protocol.session.handshake import ATTEMPT_SECONDS, Answer, Cookies, refusal
from bncd.protocol.session.keys import SharedKey, shared_key
from bncd.protocol.session.one_way import Offer, OneWaySession
from bncd.protocol.session.two_way import TwoWaySession
from bncd.protocol.state import Mark
from bncd.protocol.status import Drop
from bncd.protocol.wire.frames import MalformedError, unpack_fields
from bncd.protocol.wire.packets import (
    ANYONE,
    INITIATION,
    KNOCK_BYTES,
    MAC_BYTES,
    NO_INDEX,
    PREFIX_BYTES,
    VERSION,
    Cookie,
    Kind,
    Knock,
    Message,
    prefix,
)
from bncd.protocol.wire.statements import REVOCATION

# Between responses, which each take a Diffie-Hellman: of one link, and of all that have no keys yet.
LINK_INTERVAL, NEWCOMER_INTERVAL = 0.05, 0.005
# The same for reading an initiation with a certificate, which takes several: from one address, and from all.
ADDRESS_INTERVAL, UNVERIFIED_INTERVAL = 0.1, 0.015
STALE_OFFER_MS = 5000  # a live sender is less far behind its mark, even after this node's restart
MAX_KNOCKERS = 256  # addresses, of which the log may say that they never go on


class Authenticator:
    def __init__(self, context: Context, peers: Peers, cookies: Cookies, discovery: Discovery) -> None:
        self._context, self._peers, self._cookies, self._discovery = context, peers, cookies, discovery
        self._open, self._waiting = peers.indices.open, peers.indices.waiting
        self._keys: dict[int, list[SharedKey]] = {}  # by their tag
        self._knockers: dict[Route, tuple[float, float]] = {}  # each one's first and latest knock
        self._work = WorkLimit(burst_seconds=1.0)  # the party None stands for all newcomers

    def reconfigure(self, config: NodeConfig) -> None:
        links, self._keys = (config.inbound_link, *config.peers.values()), {}
        for shared in map(shared_key, dict.fromkeys(key for link in links for key in link.keys)):
            self._keys.setdefault(shared.tag, []).append(shared)

    def open(
        self, packets: list[bytes], start: int, route: Route, now: float
    ) -> tuple[Link | None, list[bytes], int]:
        """Opens the packets of one key from `start` on. Returns their link, and where the rest begin."""
        entry = self._open.get(packets[start][:PREFIX_BYTES])
        if entry is None:
            return None, [], start if self._on_other(packets[start], route, now) else start + 1
        key, inbound, session = entry
        if now >= inbound.trusted_until:  # as after a pause of this process, whose timers have yet to run
            self._context.drop(Drop.UNKNOWN_SESSION)
            return None, [], start + 1
        opened, end, size, largest, rise = inbound.open(key.decrypt, key.prefix, packets, start, now)
        link = session.link
        if rise and route != link.route:
            link.follow(route, now)
        if opened:
            link.on_packets(len(opened), size, largest, rise > len(opened), now)
        return link, opened, end

    def _on_other(self, packet: bytes, route: Route, now: float) -> bool:
        """Handles a packet for which no key is at hand. Returns True if there now is one."""
        start, reason = packet[:PREFIX_BYTES], None
        session = self._waiting.get(start)
        if len(packet) <= PREFIX_BYTES + MAC_BYTES:
            reason = Drop.MALFORMED
        elif packet[0] != VERSION:
            reason = self._refuse_version(packet[0], route, now)
        elif start == prefix(NO_INDEX):
            try:
                reason = self._on_message(packet, route, now)
            except UntrustedError as error:
                reason = self._refuse_member(error, route, now)
            except MalformedError:
                reason = Drop.MALFORMED
        elif isinstance(session, TwoWaySession) and session.confirm(packet, now):
            return True
        else:  # as after a restart; its sender will knock
            reason = Drop.UNKNOWN_SESSION
        if reason:
            self._context.drop(reason)
        return False

    def _on_message(self, packet: bytes, route: Route, now: float) -> Drop | None:
        """Handles a message of the handshake. Returns the reason why it made no keys, if it is worth one."""
        message = Message.unpack(packet[:-MAC_BYTES])
        shared = next((each for each in self._keys.get(message.key_tag, ()) if each.has_signed(packet)), None)
        if shared is None:
            return self._refuse_key(message.key_tag, route, now)
        trust = self._context.trust.under(shared.key)
        match message.kind:
            case Kind.KNOCK if not trust or len(packet) >= KNOCK_BYTES + KEY_BYTES:  # as long as its answer
                return self._on_knock(shared, message, route, now)
            case Kind.COOKIE:
                return self._on_cookie(shared, message, route, now)
            case Kind.INITIATION:
                return self._on_initiation(shared, message, route, now)
            case Kind.RESPONSE:
                session = self._waiting.get(prefix(message.call))
                is_taken = isinstance(session, TwoWaySession) and session.on_response(message.body, now)
                return None if is_taken else Drop.UNPROVEN
            case Kind.REFUSAL if trust:
                check = Check(partial(self._on_refusal, message.body), len(packet))
                self._context.checks.submit(None, message.body, check, now)
                return None
            case Kind.OFFER if not trust:  # which would prove nothing but the secret
                return self._on_offer(shared, message, route, now)
            case Kind.MISMATCH:
                link = self._peers.by_route(route, shared.key)
                if link and link.session.has_sent(message.call):
                    return self._refuse_mode(route, now, is_one_way=not link.config.feedback)
                return Drop.REPLAY
        return Drop.MALFORMED

    def _on_knock(self, shared: SharedKey, message: Message, route: Route, now: float) -> Drop | None:
        knock = Knock.unpack(message.body)
        if not self._peers.config_for(route, shared.key).feedback:
            self._context.send([shared.sign(Kind.MISMATCH, message.call)], route)
            return self._refuse_mode(route, now, is_one_way=True)
        if knock.callee not in (ANYONE, shared.disguise(self._context.state.identity + message.call)):
            return Drop.UNKNOWN_SESSION
        doubted = self._open.get(prefix(knock.doubted))
        if doubted and doubted[2].is_fresh(now):
            return None
        self._cookies.send(shared, message.call, knock.stamp, route, now)
        if not doubted:
            self._watch_knocker(route, now)
        return Drop.UNPROVEN

    def _on_cookie(self, shared: SharedKey, message: Message, route: Route, now: float) -> Drop | None:
        cookie, session = Cookie.unpack(message.body), self._waiting.get(prefix(message.call))
        if cookie.node == self._context.node_id:
            return Drop.REPLAY
        trust = self._context.trust
        if not isinstance(session, TwoWaySession):
            if trust.statement(REVOCATION, cookie.key):
                return Drop.UNTRUSTED
            # Nothing proves where a cookie comes from, so it takes no share that initiations need.
            shares = {(Kind.COOKIE, route.remote[0]): ADDRESS_INTERVAL, Kind.COOKIE: UNVERIFIED_INTERVAL}
            if trust.under(shared.key) and not self._work.admits(shares, now):
                return Drop.UNPROVEN  # the call would take two Diffie-Hellmans
            return None if self._discovery.on_cookie(message.call, cookie, route, now) else Drop.UNPROVEN
        if not (session.link.route and session.link.route.remote == route.remote):
            return Drop.UNPROVEN
        trust.check_key(cookie.key)
        return None if session.on_cookie(shared, cookie, now) else Drop.UNPROVEN

    def _on_refusal(self, statement: bytes, _now: float) -> bool:
        self._context.trust.learn(statement)
        return True

    def _on_initiation(self, shared: SharedKey, message: Message, route: Route, now: float) -> Drop | None:
        callee, cookie = unpack_fields(INITIATION, message.body)
        responses, request = self._cookies.responses(cookie, route, now), message.body[INITIATION.size :]
        if callee != self._context.node_id or responses is None:
            return Drop.UNPROVEN
        self._knockers.pop(route, None)
        if response := responses.get(request):
            self._context.send([response], route)
            return Drop.UNPROVEN
        trust = self._context.trust.under(shared.key)
        if trust and not self._work.admits(self._shares(route, shared), now):
            return Drop.UNPROVEN
        try:
            answer = Answer(shared, message.call, callee, request, trust)
        except UntrustedError as error:
            if error.proof:
                responses[request] = refusal(self._context.trust, error.proof)
            raise
        link = self._peers.admit(route, shared.key, answer.peer, now)
        if isinstance(link, Drop):
            return link
        session = link.session
        if not isinstance(session, TwoWaySession):
            return self._refuse_mode(route, now, is_one_way=True)
        if now - session.responded_at < LINK_INTERVAL:
            return Drop.UNPROVEN
        if not (trust or session.is_established or self._work.admits({None: NEWCOMER_INTERVAL}, now)):
            return Drop.UNPROVEN
        responses[request] = session.respond(answer, now)
        self._context.send([responses[request]], route)
        return None

    def _on_offer(self, shared: SharedKey, message: Message, route: Route, now: float) -> Drop | None:
        offer, state = Offer.read(shared, message), self._context.state
        link = self._peers.by_facts(offer.peer, shared.key)
        if not (link and isinstance(link.session, OneWaySession) and link.session.follows(offer, now)):
            if offer.peer.identity == state.identity:
                return Drop.REPLAY
            if self._peers.config_for(route, shared.key).feedback:
                self._context.send([shared.sign(Kind.MISMATCH, message.call)], route)
                return self._refuse_mode(route, now, is_one_way=False)
            if not offer.is_new(state):
                return self._refuse_mark(offer, route, now)
            admitted = self._peers.admit(route, shared.key, offer.peer, now)
            if isinstance(admitted, Drop):
                return admitted
            link = admitted
        if not isinstance(link.session, OneWaySession):
            return self._refuse_mode(route, now, is_one_way=False)
        if self._peers.indices.holder(offer.key.prefix) not in (None, link.session):
            return Drop.TABLE_FULL
        link.session.on_offer(offer, now)
        self.open([offer.packet], 0, route, now)  # it counts as heard, like any other packet
        return None

    def _shares(self, route: Route, shared: SharedKey) -> dict[object, float]:
        """Whose limits an initiation counts against. A link with keys has its own, which no flood uses up."""
        link = self._peers.by_route(route, shared.key)
        if link and link.session.is_established:
            return {route.remote: ADDRESS_INTERVAL}
        return {route.remote[0]: ADDRESS_INTERVAL, None: UNVERIFIED_INTERVAL}

    # What the log says

    def _watch_knocker(self, route: Route, now: float) -> None:
        first, latest = self._knockers.get(route, (now, now))
        first = first if now - latest < 2 * ATTEMPT_SECONDS else now
        put_latest(self._knockers, route, (first, now), MAX_KNOCKERS)
        if now - first > ATTEMPT_SECONDS / 2:
            text = f"{route} answers no challenge; is the way back down? A one-way link needs --feedback off"
            self._context.notice(Drop.UNPROVEN, now, text)

    def _refuse_version(self, version: int, route: Route, now: float) -> Drop:
        if 0 < version < VERSION:
            text = f"{route} runs an earlier release of bncd, which this one cannot talk to; upgrade it"
        else:
            text = f"{route} sends wire version {version}: a later release, or not bncd; upgrade this node"
        self._context.notice((Drop.VERSION, 0 < version < VERSION), now, text)
        return Drop.VERSION

    def _refuse_key(self, tag: int, route: Route, now: float) -> Drop:
        is_known = tag in self._keys
        if not is_known and tag == shared_key(INSECURE_KEY).tag:
            cause = "it probably runs with --insecure; give it the key"
        else:
            cause = "the two ends probably have different keys; compare the key files"
        self._context.notice(Drop.UNKNOWN_KEY, now, f"packets from {route} fail authentication: {cause}")
        return Drop.AUTHENTICATION if is_known else Drop.UNKNOWN_KEY

    def _refuse_member(self, error: UntrustedError, route: Route, now: float) -> Drop:
        self._context.notice((Drop.UNTRUSTED, str(error)), now, f"refusing {route}, since {error}")
        if error.proof:
            self._context.send([refusal(self._context.trust, error.proof)], route)
        return Drop.UNTRUSTED

    def _refuse_mode(self, route: Route, now: float, *, is_one_way: bool) -> Drop:
        here, there = ("off", "on") if is_one_way else ("on", "off")
        text = (
            f"{route} has feedback {there}, and this end has it {here}; nothing crosses until they are alike"
        )
        self._context.notice((Drop.NO_SECRECY, is_one_way), now, text)
        return Drop.NO_SECRECY

    def _refuse_mark(self, offer: Offer, route: Route, now: float) -> Drop:
        mark = self._context.state.marks.get(offer.sender, offer.mark)
        if Mark(offer.mark.run, offer.mark.stamp + STALE_OFFER_MS) < mark:
            text = (
                f"{route} sends what is from an earlier time: a recording, or its state_dir was put back; "
                "if so, delete the file 'state' there and restart it"
            )
            self._context.notice(Drop.REPLAY, now, text)
        return Drop.REPLAY
