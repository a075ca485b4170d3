"""Links between members of one network: announcements keep them alive, and their ends agree to close them.

Each end gives the other a secret over the link. While the link answers, each announcement of that end holds a
proof under the secret. So only the peer can keep a link alive, and only while it hears this end too.
"""

from __future__ import annotations

import math

from bncd.protocol.context import Context
from bncd.protocol.link.link import Link
from bncd.protocol.link.state import State
from bncd.protocol.peers import Peers
from bncd.protocol.session.keys import mac
from bncd.protocol.wire.announcements import KEEP, PROOF_BYTES, SECRET_BYTES, Announcement, Keep
from bncd.protocol.wire.packets import Facts

SPARE_AFTER = 120.0  # seconds since an end last needed the link, so that traffic in spurts keeps it
KEEP_WAIT = 0.2  # for a packet that leaves anyway
PARTING_SECONDS = 2.0  # from when both ends find it spare, so that each has heard that from the other


class LocalLink:
    def __init__(self, context: Context, peers: Peers, link: Link, peer: Facts, now: float) -> None:
        self.link, self.peer = link, peer
        self._context, self._peers = context, peers
        self._secret = context.entropy(SECRET_BYTES)
        self._told: Keep | None = None
        self._heard: Keep | None = None
        self._proven = 0  # the number of the peer's latest announcement that had a proof
        self._needed_at = now
        self._parting = context.timers.new(self._close)

    @property
    def is_current(self) -> bool:
        """Whether the link is still open, and its far end is the one that got the secret."""
        return not self.link.is_closed and self.link.session.is_with(self.peer)

    @property
    def works(self) -> bool:
        return self.link.is_up and self.link.session.is_established

    def proof(self, announcement: Announcement, source: bytes) -> bytes:
        """Returns what this link adds to one of this node's announcements."""
        answers = self.link.state is State.ANSWERING and self.link.session.is_established
        return _proof(self._secret, announcement, source) if answers else b""

    def take_proof(self, announcement: Announcement, source: bytes) -> bool:
        """Returns whether the announcement is new, and holds the peer's proof."""
        if not (self._heard and announcement.number > self._proven):
            return False
        if _proof(self._heard.secret, announcement, source) not in announcement.proofs:
            return False
        self._proven = announcement.number
        return True

    def is_unused(self, now: float) -> bool:
        """Whether it has long been neither needed nor used. A peer from the settings is always needed."""
        link = self.link
        used_at = max(self._needed_at, link.data_sent_at, link.reporter.data_at)
        return link.is_inbound and now - used_at > SPARE_AFTER

    def need(self, now: float) -> None:
        self._needed_at = now

    def tell(self, now: float) -> None:
        """Sends the peer this end's KEEP frame, if it has changed."""
        keep = Keep(self._secret, self.is_unused(now))
        if keep != self._told:
            self._told = keep
            self.link.outbox.put(KEEP, keep.pack(), now, KEEP_WAIT)
            self._plan_parting(now)

    def on_keep(self, keep: Keep, now: float) -> None:
        self._heard = keep
        self._plan_parting(now)

    def _plan_parting(self, now: float) -> None:
        is_agreed = all(keep and keep.is_spare for keep in (self._told, self._heard))
        self._parting.set(min(self._parting.due, now + PARTING_SECONDS) if is_agreed else math.inf)

    def _close(self, now: float) -> None:
        if self.is_current and self.link.is_inbound:
            name = self.link.name
            self._context.notice(("spare", name), now, f"{name}: link closed, as no route needs it", "info")
            self._peers.forget(self.link, now)


class LocalLinks:
    """Holds one for any link, since a KEEP frame may come before the link is known to be local."""

    def __init__(self, context: Context, peers: Peers) -> None:
        self._context, self._peers = context, peers
        self._by_link: dict[Link, LocalLink] = {}

    def of(self, link: Link, now: float) -> LocalLink | None:
        """Returns None until the link has a peer, or if it has no way back."""
        known, peer = self._by_link.get(link), link.session.peer
        if peer is None or not link.config.feedback:
            return None
        if not (known and known.is_current):
            known = self._by_link[link] = LocalLink(self._context, self._peers, link, peer, now)
        return known

    def prune(self) -> None:
        self._by_link = {link: local for link, local in self._by_link.items() if local.is_current}


def _proof(secret: bytes, announcement: Announcement, source: bytes) -> bytes:
    return mac(secret, announcement.number.to_bytes(8) + source)[:PROOF_BYTES]
