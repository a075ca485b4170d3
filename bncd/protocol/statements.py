"""Spreads the owner's statements over the links of invited members, and closes those of revoked ones.

A link that is new, or has been down, begins with an index of the statements that each end holds. Each end
then sends what the other lacks. Until an end has all that its peer listed, its link `is_behind`, and carries
no data.
"""

from __future__ import annotations

from functools import partial

from bncd.protocol import wire
from bncd.protocol.context import Context
from bncd.protocol.identity.checks import Check
from bncd.protocol.identity.ledger import topic_of
from bncd.protocol.link.link import Link
from bncd.protocol.link.state import State
from bncd.protocol.peers import Peers
from bncd.protocol.session.handshake import refusal
from bncd.protocol.status import Drop
from bncd.protocol.wire.statements import (
    REVOCATION,
    SERIAL_BYTES,
    STATEMENT,
    STATEMENT_INDEX,
    Certificate,
    Statement,
    pack_index,
    unpack_index,
)


class _Exchange:
    """The exchange of statements over one link."""

    def __init__(self, context: Context, link: Link, now: float) -> None:
        self._trust, self._link = context.trust, link
        # What the peer holds or was sent, once its index has come.
        self._theirs: dict[bytes, int] | None = None
        link.liveness.watch(self._follow_link)
        self._ask(now)

    @property
    def is_delivered(self) -> bool:
        """Whether the peer has all that this node holds."""
        outbox = self._link.outbox
        return self._theirs is not None and not any((STATEMENT, topic) in outbox for topic in self._theirs)

    def close(self) -> None:
        self._link.liveness.unwatch(self._follow_link)

    def on_index(self, body: bytes, now: float) -> bool:
        self._theirs, asks = unpack_index(body)
        if asks:
            self._send_index(now)
        self._offer(now)
        return True

    def on_statement(self, packed: bytes, now: float) -> bool:
        is_news = self._trust.ledger.is_news(Statement.unpack(packed))
        statement = self._trust.learn(packed) if is_news else Statement.unpack(packed)
        if self._theirs is not None and (topic := topic_of(statement)) in self._trust.ledger.flooded:
            self._theirs[topic] = max(statement.number, self._theirs.get(topic, 0))
        return is_news

    def on_news(self, now: float) -> None:
        if STATEMENT_INDEX in self._link.outbox:  # or the peer would take itself for up to date
            self._send_index(now)
        self._offer(now)

    def review(self, now: float) -> None:
        """Starts anew if the link has made keys with another run of its peer."""
        if self._link.is_behind and self._theirs is not None and not self._lacks_any(self._theirs):
            self._ask(now)

    def _follow_link(self, now: float) -> None:
        if self._link.state is State.DOWN:
            self._link.note_behind(True, now)
            self._ask(now)

    def _ask(self, now: float) -> None:
        self._theirs = None
        self._send_index(now)

    def _send_index(self, now: float) -> None:
        index = pack_index(self._trust.ledger.editions, asks=self._theirs is None)
        self._link.outbox.put(STATEMENT_INDEX, index, now)

    def _offer(self, now: float) -> None:
        if (theirs := self._theirs) is None:
            return
        for topic, statement in self._trust.ledger.flooded.items():
            if theirs.get(topic, -1) < statement.number:
                theirs[topic] = statement.number
                self._link.outbox.put((STATEMENT, topic), wire.frame(STATEMENT, statement.packed), now)
        if self._link.is_behind and not self._lacks_any(theirs):
            self._link.note_behind(False, now)

    def _lacks_any(self, theirs: dict[bytes, int]) -> bool:
        own = self._trust.ledger.editions
        return any(number > own.get(topic, -1) for topic, number in theirs.items())


class Statements:
    """It does nothing in a node that has no invitation."""

    def __init__(self, context: Context, peers: Peers) -> None:
        self._context, self._trust, self._peers = context, context.trust, peers
        self._exchanges: dict[Link, _Exchange] = {}
        self._logged = set(self._trust.ledger.flooded)
        if self._trust.certificate:
            peers.on_change(self._review_links)
            self._trust.watch(self._on_news)

    @property
    def informed(self) -> set[str]:
        """The names of the neighbours that have all of this node's statements."""
        certificates = (link.certificate for link, each in self._exchanges.items() if each.is_delivered)
        return {certificate.name for certificate in certificates if certificate}

    def on_frame(self, link: Link, kind: int, body: bytes, now: float) -> None:
        if (certificate := link.certificate) is None:
            self._context.drop(Drop.UNKNOWN_FRAME)
            return
        exchange = self._exchange(link, now)
        key, take = (body, exchange.on_statement) if kind == STATEMENT else (kind, exchange.on_index)
        self._context.checks.submit(
            certificate.serial.to_bytes(SERIAL_BYTES), (link, key), Check(partial(take, body), len(body)), now
        )

    def _exchange(self, link: Link, now: float) -> _Exchange:
        if link not in self._exchanges:
            self._exchanges[link] = _Exchange(self._context, link, now)
        return self._exchanges[link]

    def _review_links(self, now: float) -> None:
        for link in list(self._peers.links):
            if certificate := link.certificate:
                self._review_link(link, certificate, now)
        for link in [link for link in self._exchanges if link.is_closed or not link.certificate]:
            self._exchanges.pop(link).close()

    def _review_link(self, link: Link, certificate: Certificate, now: float) -> None:
        if objection := self._trust.ledger.objection(certificate):
            self._context.notice(
                ("closed", link.name), now, f"{link.log.title}: link closed, since {objection}", "info"
            )
            link.send_handshake(refusal(self._trust, objection.proof))
            self._peers.expel(link, now)
        else:
            self._exchange(link, now).review(now)

    def _on_news(self, now: float) -> None:
        for exchange in self._exchanges.values():
            exchange.on_news(now)
        self._review_links(now)
        flooded, own = self._trust.ledger.flooded, self._trust.certificate
        news = [statement for topic, statement in flooded.items() if topic not in self._logged]
        self._logged = set(flooded)
        if names := sorted({each.body.decode(errors="replace") for each in news if each.kind == REVOCATION}):
            text = f"mesh: the owner has revoked {', '.join(names)}"
            self._context.notice(("revoked", *names), now, text, "info")
        if own and (reason := self._trust.refusal(own)):
            text = f"the other members refuse this node, since {reason}; it needs a new invitation"
            self._context.notice("refused", now, text)
