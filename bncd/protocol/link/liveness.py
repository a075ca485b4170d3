"""Whether a link's peer is heard, and what the log says when that changes."""

from __future__ import annotations

from bncd.protocol.context import Context

# Seconds of silence beyond the keepalives that were due: one, and two.
DOUBT_MARGIN, DOWN_MARGIN = 0.5, 3.0
ONE_WAY = "A one-way link needs feedback off at both ends"


class Liveness:
    def __init__(self, context: Context, now: float) -> None:
        self.heard_at = now  # or when the link was made
        self.packets = self.bytes = 0  # the sizes are those of IP packets
        self._context = context
        self._was_up = False
        self.expect(1.0)

    def expect(self, keepalive: float) -> None:
        """Sets the timeouts for a peer that speaks at least this often."""
        self.keepalive = keepalive
        self.doubted_after, self._down_after = keepalive + DOUBT_MARGIN, 2 * keepalive + DOWN_MARGIN

    def hear(self, packets: int, size: int, now: float) -> None:
        self.heard_at = now
        self.packets += packets
        self.bytes += size

    def is_up(self, now: float) -> bool:
        return self.packets > 0 and now - self.heard_at < self._down_after

    def is_fresh(self, now: float) -> bool:
        return self.packets > 0 and now - self.heard_at < self.doubted_after

    def announce(self, name: str, now: float, *, is_inbound: bool) -> None:
        notice, is_up, was_up = self._context.notice, self.is_up(now), self._was_up
        self._was_up = is_up
        if is_up and not was_up:
            notice(("up", name), now, f"{name}: link up", "info")
        elif was_up and not is_up and is_inbound:  # as after each `bncd send`
            notice(("down", name), now, f"{name}: link down: gone or silent", "info")
        elif was_up and not is_up:
            notice(("down", name), now, f"{name}: link down: the peer is silent")
        elif not self.packets and now - self.heard_at > 2 + DOWN_MARGIN:
            text = f"{name}: no answer; is it running, with the same key, and is there a way back? {ONE_WAY}"
            notice(("unanswered", name), now, text)
