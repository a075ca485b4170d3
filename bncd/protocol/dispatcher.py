"""Hands each frame of an authentic packet to the link or the flow that it concerns."""

from __future__ import annotations

from itertools import groupby
from operator import itemgetter

from bncd.protocol import wire
from bncd.protocol.config import MAX_HOPS
from bncd.protocol.context import Context
from bncd.protocol.flows import Flows
from bncd.protocol.link import Link
from bncd.protocol.relay import Relay
from bncd.protocol.status import Drop

_up_to_the_batch = itemgetter(slice(wire.BATCH_AT))


class Dispatcher:
    def __init__(self, context: Context, flows: Flows) -> None:
        self._context = context
        self._flows = flows

    def dispatch(self, link: Link, packets: list[bytes], now: float) -> None:
        """Nearly every packet is one data frame, and like the one before it. Such runs go in one call."""
        for start, alike in groupby(packets, _up_to_the_batch):
            run = list(alike)
            frame_bytes = wire.FRAME_HEADER.size + int.from_bytes(start[1:3])
            if start[0] == wire.DATA and set(map(len, run)) == {frame_bytes}:
                try:
                    self._on_data(link, run, now)
                except wire.MalformedError:
                    self._context.drops[Drop.MALFORMED] += len(run)
            else:
                for packet in run:
                    self._on_packet(link, packet, now)

    def _on_data(self, link: Link, frames: list[bytes], now: float) -> None:
        if len(frames[0]) <= wire.ROW_AT:
            raise wire.MalformedError("a data frame has no row")
        _, _, flow, number, description, _, flags, age_ms = wire.DATA_HEADER.unpack_from(frames[-1])
        link.owe_report(now)
        if inflow := self._flows.inflow(flow, link, (flags & wire.HOPS_MASK) + 1, now):
            inflow.take(number, description, flags, age_ms / 1000, frames, now)

    def _on_packet(self, link: Link, packet: bytes, now: float) -> None:
        current = False  # ranks and paths count only behind a report that is
        try:
            for kind, body in wire.split_frames(packet):
                if kind == wire.REPORT:
                    current = link.on_report(wire.Report.unpack(body), now)
                elif current or kind not in (wire.RANKS, wire.PATH):
                    self._on_frame(link, kind, body, now)
        except wire.MalformedError:
            self._context.drop(Drop.MALFORMED)

    def _on_frame(self, link: Link, kind: int, body: bytes, now: float) -> None:
        match kind:
            case wire.RANKS:
                epoch, ranks = wire.unpack_ranks(body)
                if outflow := link.sharing.flows.get(epoch):
                    outflow.confirm(ranks)
            case wire.PATH:
                epoch, path = wire.Path.unpack(body)
                if outflow := link.sharing.flows.get(epoch):
                    outflow.outlook.on_path(path, now)
            case wire.DATA:
                self._on_data(link, [wire.frame(kind, body)], now)
            case wire.HELLO:
                link.on_hello(wire.Hello.unpack(body), now)
                link.owe_report(now)
            case wire.PING:
                link.owe_report(now)
            case _ if kind == wire.BEACON or kind >= wire.END_TO_END:
                self._on_routed(link, kind, body, now)
            case _:
                self._context.drop(Drop.UNKNOWN_FRAME)

    def _on_routed(self, link: Link, kind: int, body: bytes, now: float) -> None:
        flow, hops, content = wire.unpack_routed(body)
        link.owe_report(now)
        inflow = self._flows.inflow(flow, link, hops + 1, now)
        if inflow is None:
            return
        if kind == wire.BEACON:
            inflow.on_beacon(now)
        elif isinstance(inflow, Relay) and hops < MAX_HOPS:
            inflow.outflow.link.control.send_once(wire.pack_routed(kind, flow, hops + 1, content))
        else:
            self._context.drop(Drop.UNKNOWN_FRAME)
