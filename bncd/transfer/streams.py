"""Carries a sender's messages by a node.

The pieces take the tunnel's own stream, which in a mesh is a tree to the audience. Its members share that
stream's key, so the queries, which name the files and give their hashes, take a stream to each alone.
A tunnel that follows `next` has one recipient, with no name, and one stream for both.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from bncd.protocol.config import NodeConfig
from bncd.protocol.node import Node
from bncd.protocol.stream.source import Source
from bncd.reliable.spans import Span
from bncd.transfer.messages import FileId, FormatError, Piece, Report, decode, encode
from bncd.transfer.sender import Sender

UNNAMED = ""

Reader = Callable[[FileId, Span], bytes | None]  # gives the start of the span, or None if it must wait


class Streams:
    def __init__(self, sender: Sender, node: Node, config: NodeConfig) -> None:
        self.hops: dict[str, int | None] = {}  # that each recipient's latest report has crossed
        self._sender, self._node, self._config = sender, node, config
        ((self._tunnel, _),) = config.tunnels.items()
        self._audience: tuple[str, ...] | None = None

    def send_queries(self, now: float) -> None:
        """Call it often. It also tells the sender what the ways carry."""
        sender = self._sender
        sender.review(now)
        if (source := self._aimed(now)) and source.subflows:
            sender.set_capacity(source.capacity)
        for name, recipient in sender.recipients.items():
            own = self._node.outlet(self._tunnel, name, now)
            sender.set_way(name, own.capacity if own and own.subflows else None)
            # Nothing is shed from a file's queue, so queries would pile up for a member that is away.
            if name == UNNAMED or self._node.room(self._tunnel, now, to=name):
                for query in recipient.queries(now):
                    self._node.submit(self._tunnel, [encode(query)], now, to=name)

    def send_pieces(self, read: Reader, now: float) -> None:
        """Sends as many as the way has room for."""
        sender, is_by_name = self._sender, UNNAMED not in self._sender.recipients
        # A piece that opened its transfer could not say that it replaces a file, or who is to be answered.
        is_bound = sender.terms.replaces or is_by_name
        while (wanted := sender.next_span(now)) and (source := self._aimed(now)):
            file, span = wanted
            if not self._node.room(self._tunnel, now) or (data := read(file, span)) is None:
                break
            piece = Piece(file, span.start, data, is_bound)
            self._node.submit(self._tunnel, [encode(piece)], now)
            # Queries that take other streams do not wait in this one's queue, and must not find it lost.
            wait = source.queue_bytes / source.capacity if is_by_name and source.capacity else 0.0
            sender.sent(file, piece.span, now + wait)

    def receive(self, flow: int, message: bytes, now: float) -> None:
        """Takes a reply. Raises FormatError."""
        report, name = decode(message), self._node.replier_of(flow)
        if not isinstance(report, Report):
            raise FormatError("only a report is for the sender")
        self.hops[name] = self._node.hops(flow) or self.hops.get(name)
        self._sender.receive(name, report, now)

    def refusal(self, name: str, now: float) -> str | None:
        """What the mesh's rules have against sending files to this recipient."""
        source = self._node.outlet(self._tunnel, name, now)
        refusal = source.answers.refusal if source else None
        return refusal.describe("this node", name or "the destination") if refusal else None

    def _aimed(self, now: float) -> Source | None:
        """The stream of the pieces, led to the audience."""
        audience = self._sender.audience.members
        if audience != self._audience and audience != (UNNAMED,):
            tunnel = replace(self._config.tunnels[self._tunnel], to=audience)
            self._node.reconfigure(replace(self._config, tunnels={self._tunnel: tunnel}), now)
        self._audience = audience
        return self._node.outlet(self._tunnel, UNNAMED, now)
