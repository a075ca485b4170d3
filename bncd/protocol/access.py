"""Judges what arrives by the rules of the mesh. With none, members reach each other.

A sealed stream is judged by its source's certificate. One that is not sealed proves no source, so the
member whose link it came by answers for it. A peer with a key of its own is no member, and no rule binds it.
"""

from __future__ import annotations

from ipaddress import ip_address

from bncd.protocol.config import Prefix
from bncd.protocol.context import Context
from bncd.protocol.forwarding.stream_table import StreamTable
from bncd.protocol.sealing.sessions import Course
from bncd.protocol.status import Drop
from bncd.protocol.stream.sink import Sink
from bncd.protocol.wire import MalformedError
from bncd.protocol.wire.rules import Refusal, Rule, Service, Target, unpack_rules
from bncd.protocol.wire.statements import RULES, Certificate

MAX_CACHED = 4096

Wanted = Service | bytes  # the second is a packed address


class Access:
    def __init__(self, context: Context, streams: StreamTable) -> None:
        self.has_rules, self.has_certificate = False, context.trust.certificate is not None
        self.rules_number = 0
        self._context, self._streams = context, streams
        self._rules: list[Rule] = []
        self._cached: dict[tuple[int, int, str, Wanted], bool] = {}
        context.trust.watch(self.review)

    def review(self, now: float) -> None:
        """Takes up any new rules. Those that cannot be read allow nothing."""
        statement = self._context.trust.statement(RULES)
        if statement is None or (self.has_rules and statement.number == self.rules_number):
            return
        self.has_rules, self.rules_number, self._rules, self._cached = True, statement.number, [], {}
        text = f"mesh: the rules are now number {self.rules_number}"
        try:
            self._rules = unpack_rules(statement.body)
            self._context.notice(text, now, text, "info")
        except MalformedError:
            self._context.notice(
                text,
                now,
                f"{text}, which this release cannot read, so it refuses everything; upgrade this node",
            )

    def admits(self, flow: int, wanted: Wanted) -> bool:
        """Whether a stream that ends here may reach this."""
        if not self.has_rules:
            return True
        sink, own = self._streams.sink(flow), self._context.trust.certificate
        return sink is not None and all(
            self.allows(each, own, sink.tunnel.name, wanted) for each in _senders(sink)
        )

    def may_reach(self, flow: int, wanted: Wanted) -> bool:
        """Whether this node may reach that at the stream's source. If so, answers from there are let in."""
        sink, own = self._streams.sink(flow), self._context.trust.certificate
        return sink is not None and all(
            self.allows(own, each, sink.tunnel.name, wanted) for each in _senders(sink)
        )

    def allows(
        self, sender: Certificate | None, receiver: Certificate | None, tunnel: str, wanted: Wanted
    ) -> bool:
        """Whether one member may reach this at another."""
        if not self.has_rules:
            return True
        if sender is None or receiver is None:
            return False
        case = sender.serial, receiver.serial, tunnel, wanted
        if case not in self._cached:
            if len(self._cached) >= MAX_CACHED:
                self._cached.clear()
            target = _target(wanted)
            self._cached[case] = any(rule.allows(sender, receiver, tunnel, target) for rule in self._rules)
        return self._cached[case]

    def may_claim(self, flow: int, prefix: Prefix) -> bool:
        """Whether a stream that is not routed by the map may have an address, or offer a network.

        A member may claim only what its certificate holds, unless the tunnel's key vouches for it.
        """
        sink = self._streams.sink(flow)
        if sink is None:
            return False
        course = sink.opener.binding.course if sink.opener else None
        if course is Course.BY_SETTINGS:
            return True
        holds = Certificate.covers if course is Course.BY_KERNEL else Certificate.lists
        needs_one = self._context.trust.needs_certificates
        return all(holds(each, prefix) if each else not needs_one for each in _senders(sink))

    def is_shared(self, flow: int) -> bool:
        """Whether the stream is a feed to several, any of which could forge its messages for the others."""
        sink = self._streams.sink(flow)
        return bool(sink and sink.opener and sink.opener.is_shared)

    def refuse(self, flow: int, wanted: Wanted, messages: int, now: float) -> None:
        """Counts messages that the rules do not admit, and explains it here and at their source."""
        self._context.drop(Drop.RULES, messages)
        if sink := self._streams.sink(flow):
            earlier = sink.refusal.messages if sink.refusal else 0
            refusal = Refusal(earlier + messages, self.rules_number, _target(wanted))
            sink.report(refusal)
            sender = next((each.name for each in _senders(sink) if each), "a node with no invitation")
            sink.tunnel.note_refusal(self._context, sender, refusal, now, is_sent=False)


def _senders(sink: Sink) -> list[Certificate | None]:
    """Those who answer for a stream. None stands for one that should have a certificate, and has none."""
    opener = sink.opener
    certificate = opener.party.certificate if opener and opener.party else None
    is_static = opener is None or opener.binding.course in (Course.BY_SETTINGS, Course.IN_REPLY)
    if opener is None or (is_static and not certificate and not sink.neighbours):
        return list(sink.neighbours)
    return [certificate]


def _target(wanted: Wanted) -> Target:
    return ip_address(wanted) if isinstance(wanted, bytes) else wanted
