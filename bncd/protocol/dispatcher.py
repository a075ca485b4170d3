"""Hands each frame of an authentic packet to the link or the flow that it concerns."""

from __future__ import annotations

from bncd.protocol import wire
from bncd.protocol.config import MAX_HOPS
from bncd.protocol.context import Context
from bncd.protocol.flow.relay import Relay
from bncd.protocol.flows import Flows
from bncd.protocol.link.link import Link
from bncd.protocol.mesh import Mesh
from bncd.protocol.status import Drop
from bncd.protocol.wire.flooding import MAP_FRAMES


class Dispatcher:
    def __init__(self, context: Context, flows: Flows, mesh: Mesh) -> None:
        self._context = context
        self._flows = flows
        self._mesh = mesh

    def dispatch(self, link: Link, packets: list[bytes], waited: float, now: float) -> None:
        """Nearly every packet is one data frame, of the same block as the one before. They go as a run."""
        for item in wire.group_data(packets):
            if isinstance(item, bytes):
                self._on_packet(link, item, waited, now)
                continue
            flow, number, description, flags, mark, frames = item
            age = wire.age_of_stamp(mark, now) if flags & wire.IS_STAMPED else waited + mark / 1000
            hops = (flags & wire.HOPS_MASK) + 1
            inflow = self._flows.inflows.get(flow)
            if inflow is None or inflow.link is not link or inflow.hops != hops:
                link.reporter.ask(now)
                inflow = self._flows.inflow(flow, link, hops, len(frames), now, number)
            try:
                if inflow:
                    inflow.take(number, description, flags, age, frames, now)
            except wire.MalformedError:
                self._context.drop(Drop.MALFORMED, len(frames))

    def _on_packet(self, link: Link, packet: bytes, waited: float, now: float) -> None:
        report = None  # ranks and paths count only behind one that is current
        try:
            for kind, body in wire.split_frames(packet):
                if kind == wire.REPORT:
                    report = wire.Report.unpack(body)
                    report = report if link.is_current(report) else None
                elif report or kind not in (wire.RANKS, wire.PATH):
                    self._on_frame(link, kind, body, waited, now)
        except wire.MalformedError:
            self._context.drop(Drop.MALFORMED)
        if report:
            link.on_report(report, now)

    def _on_frame(self, link: Link, kind: int, body: bytes, waited: float, now: float) -> None:
        match kind:
            case wire.RANKS:
                epoch, ranks = wire.unpack_ranks(body)
                if outflow := link.scheduler.flows.get(epoch):
                    outflow.on_ranks(ranks)
            case wire.PATH:
                epoch, path = wire.Path.unpack(body)
                if outflow := link.scheduler.flows.get(epoch):
                    outflow.on_path(path, now)
            case wire.DATA | wire.STAMPED_DATA:
                if len(body) <= wire.ROW_AT - wire.FRAME_HEADER.size:
                    raise wire.MalformedError("a data frame has no row")
                self.dispatch(link, [wire.frame(kind, body)], waited, now)
            case wire.HELLO:
                link.on_hello(wire.Hello.unpack(body), now)
                link.reporter.ask_soon(now)
            case wire.PING if body.startswith(b"\1"):
                link.reporter.hasten(now)
            case wire.PING:
                link.reporter.on_probe(now)
            case _ if kind in MAP_FRAMES:
                self._mesh.on_frame(link, kind, body, now)
            case _ if kind == wire.BEACON or kind >= wire.END_TO_END:
                self._on_routed(link, kind, body, now)
            case _:
                self._context.drop(Drop.UNKNOWN_FRAME)

    def _on_routed(self, link: Link, kind: int, body: bytes, now: float) -> None:
        flow, hops, content = wire.unpack_routed(body)
        link.reporter.ask(now)
        inflow = self._flows.inflow(flow, link, hops + 1, 1, now)
        if inflow is None:
            return
        if kind == wire.BEACON:
            if inflow.link is link:
                inflow.on_beacon(now)
        elif isinstance(inflow, Relay) and hops < MAX_HOPS:
            inflow.outflow.link.send_once(wire.pack_routed(kind, flow, hops + 1, content))
        else:
            self._context.drop(Drop.UNKNOWN_FRAME)
