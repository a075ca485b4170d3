"""Hands each frame of an authentic packet to the link or the flow that it concerns."""

from __future__ import annotations

from bncd.protocol import wire
from bncd.protocol.discovery import Discovery
from bncd.protocol.flow.outflow_table import OutflowTable
from bncd.protocol.flow.signalling import BRIEF_WAIT
from bncd.protocol.forwarding.flow_table import FlowTable
from bncd.protocol.link.link import Link
from bncd.protocol.listeners import Listeners
from bncd.protocol.mesh import Mesh
from bncd.protocol.peers import Peers
from bncd.protocol.statements import Statements
from bncd.protocol.status import Drop
from bncd.protocol.stream.arrival import Arrival
from bncd.protocol.wire.announcements import KEEP
from bncd.protocol.wire.flooding import MAP_FRAMES
from bncd.protocol.wire.group import GROUP_KEY, GROUP_REPORT, GroupKey, GroupReport
from bncd.protocol.wire.receipts import PIECE, RECEIPT, Piece
from bncd.protocol.wire.statements import STATEMENT_FRAMES
from bncd.protocol.wire.train import TRAIN_FRAMES

UNKNOWN_LABEL = wire.Backward(wire.Path(end=wire.End.UNKNOWN_LABEL))

_Data = tuple[bytes, int, bytes, int, int, list[bytes]]  # one block's frames, as `group_data` gives them


class Dispatcher:
    def __init__(
        self,
        peers: Peers,
        flows: FlowTable,
        outflows: OutflowTable,
        mesh: Mesh,
        statements: Statements,
        discovery: Discovery,
    ) -> None:
        self._listeners = Listeners(outflows.context)
        self._flows, self._outflows, self._mesh, self._context = flows, outflows, mesh, outflows.context
        self._peers, self._statements, self._discovery = peers, statements, discovery

    def dispatch(self, link: Link, packets: list[bytes], waited: float, now: float) -> None:
        """Handles one link's opened packets: first their other frames, and then the data, block by block."""
        controls, blocks = wire.group_data(packets)
        for frames in controls:
            if not link.is_closed:
                self._on_packet(link, frames, waited, now)
        if blocks:
            self._on_data(link, blocks, waited, now)

    def dispatch_group(self, packets: list[bytes], waited: float, now: float) -> None:
        """Opens and handles group frames. Their key says whose they are, and which flow's."""
        for listener, opened in self._listeners.open(packets, now):
            paddings, blocks = wire.group_data(opened)
            try:
                for padding in paddings:
                    listener.on_padding(padding, now)
            except wire.MalformedError:
                self._context.drop(Drop.MALFORMED)
            if blocks:
                self._on_data(listener.link, [(listener.label, *block[1:]) for block in blocks], waited, now)

    def _on_data(self, link: Link, blocks: list[_Data], waited: float, now: float) -> None:
        if link.is_behind:
            self._context.drop(Drop.BEHIND, sum([len(block[-1]) for block in blocks]))
            link.reporter.ask(now)
            return
        for label, number, description, flags, mark, data in blocks:
            inflow = self._flows.inflows.get((link, label))
            if inflow is None:
                link.reporter.ask(now)
                self._ask_for_opening(link, label, len(data), now)
                continue
            age = wire.age_of_stamp(mark, now) if flags & wire.IS_STAMPED else waited + mark / 1000
            try:
                inflow.take(number, description, flags, age, data, now)
            except wire.MalformedError:
                self._context.drop(Drop.MALFORMED, len(data))

    def _on_packet(self, link: Link, packet: bytes, waited: float, now: float) -> None:
        report = None  # ranks count only behind one that is current
        try:
            for kind, body in wire.split_frames(packet):
                if kind == wire.REPORT:
                    report = link.read_report(body)
                elif kind == RECEIPT:
                    link.on_receipt(body, now)
                elif report or kind not in (wire.RANKS, GROUP_REPORT):
                    self._on_frame(link, kind, body, waited, now)
        except wire.MalformedError:
            self._context.drop(Drop.MALFORMED)
        if report:
            link.on_report(report, now)

    def _on_frame(self, link: Link, kind: int, body: bytes, waited: float, now: float) -> None:
        match kind:
            case wire.RANKS:
                label, ranks = wire.unpack_ranks(body)
                if outflow := link.scheduler.flows.get(label):
                    outflow.on_ranks(ranks)
            case wire.BACKWARD:
                label, status = wire.Backward.unpack(body)
                if answered := self._outflows.find(link, label):
                    answered.on_status(status, now)
            case wire.FORWARD:
                self._on_forward(link, *wire.Forward.unpack(body), now)
            case wire.OPEN:
                label, version, opening = wire.Open.unpack(body)
                self._flows.on_open(Arrival(link, label, opening, version), now)
            case wire.DATA:
                raise wire.MalformedError("a data frame has no row, or came in pieces")
            case wire.PING:
                link.reporter.ask_soon(now)
            case wire.FAREWELL:
                self._peers.on_farewell(link, now)
            case _ if kind == PIECE:
                self._on_piece(link, Piece.unpack(body), waited, now)
            case _ if kind == GROUP_REPORT:
                link.group.on_report(GroupReport.unpack(body), now)
            case _ if kind == GROUP_KEY:
                self._listeners.on_key(link, GroupKey.unpack(body), now)
            case _ if kind == KEEP:
                self._discovery.on_keep(link, body, now)
            case _ if kind in MAP_FRAMES or kind in TRAIN_FRAMES:
                self._mesh.on_frame(link, kind, body, waited, now)
            case _ if kind in STATEMENT_FRAMES:
                self._statements.on_frame(link, kind, body, now)
            case _:
                self._context.drop(Drop.UNKNOWN_FRAME)

    def _on_piece(self, link: Link, piece: Piece, waited: float, now: float) -> None:
        for kind, body in wire.split_frames(link.reassembly.add(piece) or b""):
            if kind == PIECE:
                raise wire.MalformedError("pieces make up another piece")
            self._on_frame(link, kind, body, waited, now)

    def _on_forward(self, link: Link, label: bytes, status: wire.Forward, now: float) -> None:
        """Each status has the flow's route looked up again, so an idle flow follows a change too."""
        known = self._flows.inflows.get((link, label))
        if known is None:
            self._ask_for_opening(link, label, 1, now)
        elif known.is_news(status) and (inflow := self._flows.reroute(known, now)):
            inflow.on_forward(status, now)

    def _ask_for_opening(self, link: Link, label: bytes, packets: int, now: float) -> None:
        """This node has restarted, has forgotten the flow, or has yet to get its OPEN."""
        self._context.drop(Drop.UNKNOWN_FLOW, packets)
        if link.estimate.has_feedback:
            link.outbox.put((wire.BACKWARD, label, ""), UNKNOWN_LABEL.pack(label), now, BRIEF_WAIT)
