"""A link's packets that carry no data: which is due next, and what it holds."""

from __future__ import annotations

import math
from collections import deque
from typing import TYPE_CHECKING

from bncd.protocol import wire
from bncd.protocol.context import Context
from bncd.protocol.prompter import Prompter
from bncd.protocol.status import Drop

if TYPE_CHECKING:
    from bncd.protocol.link import Link

MAX_LOOSE_FRAMES = 128


class Control:
    def __init__(self, context: Context, link: Link) -> None:
        self.prompter = Prompter(link.feedback, keeps_alive=not link.is_caller)
        self._context = context
        self._link = link
        self._loose: deque[bytes] = deque()

    def send_once(self, frame: bytes) -> None:
        """Queue a frame that goes ahead of data, and is not sent again if lost."""
        link = self._link
        if len(frame) > link.frame_bytes:
            self._context.drop(Drop.TOO_BIG)
        elif len(self._loose) >= MAX_LOOSE_FRAMES:
            self._context.drop(Drop.QUEUE_FULL)
        elif link.route:
            self._loose.append(frame)
            link.deadline = 0.0

    def due(self) -> float:
        link = self._link
        if self._loose:
            return 0.0
        if not link.expects_reports:
            return link.handshake.due
        return min(link.handshake.due, link.reporter.due, link.mtu_search.due, self.prompter.due)

    def next_packet(self, now: float) -> tuple[bytes, bool]:
        """The frames that are due, perhaps none, and whether they call for a report."""
        link = self._link
        if now >= link.handshake.due:
            return self._hello(now), True
        if self._loose:
            return self._gather_loose(), True
        if now >= link.reporter.due:
            return link.reporter.frames(link.counters.bytes_in, link.frame_bytes, now), False
        if now >= link.mtu_search.due:
            return self._probe_mtu(now), True
        return self._prompt(now), True

    def _hello(self, now: float) -> bytes:
        link = self._link
        hello = link.handshake.hello(link.config.feedback, link.config.mtu, now)
        if link.is_caller and not link.expects_reports and not link.sharing.flows:
            link.handshake.on_trusted()  # the peer will hear no more from here
            return hello if link.config.feedback else b""
        return hello

    def _gather_loose(self) -> bytes:
        frames = self._loose.popleft()
        while self._loose and len(frames) + len(self._loose[0]) <= self._link.frame_bytes:
            frames += self._loose.popleft()
        return frames

    def _probe_mtu(self, now: float) -> bytes:
        link, search = self._link, self._link.mtu_search
        size = search.next_probe(now, link.feedback.answer_seconds, link.pacer.slot)
        if size is not None:
            self.send_once(wire.ping())
            return wire.ping(size - link.overhead - wire.FRAME_HEADER.size)
        if search.due == math.inf and search.mtu < search.ceiling:
            text = f"{link.name}: the link drops packets over {search.mtu} bytes, so that is its MTU now"
            self._context.notice(("mtu", link.name, search.mtu), now, text)
        return b""

    def _prompt(self, now: float) -> bytes:
        sharing = self._link.sharing
        with_data = self.prompter.prompt(self._link.pacer.slot, now) and not sharing.has_work()
        if with_data and any(outflow.probe() for outflow in sharing.in_turn()):
            return b""
        return wire.ping()
