"""What the log calls a link, and what it says when the link comes and goes."""

from __future__ import annotations

from bncd.protocol.config import Route
from bncd.protocol.context import Context
from bncd.protocol.link.state import UP, Liveness, State

ONE_WAY = "A one-way link needs feedback off at both ends"


def title_of(name: str, member: str, called_at: Route | None, *, is_send_only: bool) -> str:
    """The settings may know a member by its address alone, and a kernel's next hop has only that."""
    if is_send_only:  # `bncd send`, or the visit of `bncd mesh`
        return f"a bncd command ({name})"
    if member:
        return name if name.partition("~")[0] == member else f"{member} ({name})"
    return str(called_at) if called_at else name


class LinkLog:
    def __init__(self, context: Context, liveness: Liveness) -> None:
        self.title = ""
        self._context, self._liveness = context, liveness
        self._is_inbound = self._is_up = self._awaits_title = self._owes_up_line = False
        liveness.watch(self._on_change)

    def rename(self, title: str, now: float, *, is_inbound: bool, is_provisional: bool) -> None:
        """The line that the link is up waits while a better title is about to come."""
        self.title, self._is_inbound, self._awaits_title = title, is_inbound, is_provisional
        self._tell_up(now)

    def tell_mtu(self, mtu: int, now: float) -> None:
        text = f"{self.title}: the link drops packets over {mtu} bytes, so that is its MTU now"
        self._context.notice(("mtu", self.title, mtu), now, text, "info")

    def _on_change(self, now: float) -> None:
        if self._liveness.has_left:  # which is no fault
            return
        title, notice, state = self.title, self._context.notice, self._liveness.state
        was_up, self._is_up = self._is_up, state in UP
        if state is not State.DOWN:
            self._owes_up_line |= not was_up and not self._liveness.is_blind
            self._tell_up(now)
        elif not was_up:
            text = f"{title}: no answer; is it running, with the same key, and is there a way back? {ONE_WAY}"
            notice(("unanswered", title), now, text)
        elif self._is_inbound:  # as when a sender is killed
            notice(("down", title), now, f"{title}: link down: gone or silent", "info")
        else:
            text = f"{title}: link down: the peer is silent; is it running, and in reach?"
            notice(("down", title), now, text)

    def _tell_up(self, now: float) -> None:
        if self._owes_up_line and self._is_up and not self._awaits_title:
            self._owes_up_line = False
            self._context.notice(("up", self.title), now, f"{self.title}: link up", "info")
