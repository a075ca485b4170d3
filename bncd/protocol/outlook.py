"""What a node knows of the way ahead of a flow, and the policy that follows from it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from bncd.protocol.config import TunnelConfig
from bncd.protocol.redundancy import MAX_LOSS, MENDING_ROUNDS, MIN_HOP_SHARE, choose_policy
from bncd.protocol.wire import Description, Path

if TYPE_CHECKING:
    from bncd.protocol.link import Link

STALE_REPORT = 1.0  # seconds after which a reported queue or delay says little of the present
LASTING_SILENCE = 1.0  # a shorter one is not worth reshaping the source's blocks for
STORED_HORIZON = 1.35  # a stored block is queued whole, not only its redundancy
TOP_UP_DEPTH = 2  # top-ups go out a few batches at a time, between new rows


class Outlook:
    def __init__(self, tunnel: TunnelConfig, link: Link, hops_behind: int, now: float) -> None:
        self.link_share = 1.0  # of the link's time, that other flows and the CPU leave to this one
        self.stores = tunnel.scheme == "br-bi" or tunnel.block_packets is not None  # and never tops up
        self._tunnel = tunnel
        self._link = link
        self._hops_behind = hops_behind
        self._beyond: Path | None = None  # from the next hop on
        self.reported_at = now
        self._lifetime = tunnel.latency
        self._block_rows, self._block_size = tunnel.block_packets or 1, 1
        self.refresh(now)

    @property
    def reported(self) -> bool:
        return self._beyond is not None

    def on_path(self, beyond: Path, now: float) -> None:
        self._beyond, self.reported_at = beyond, now

    def note_block(self, description: Description) -> None:
        self._lifetime = description.lifetime
        self._block_rows = description.batch_size * description.block_size
        self._block_size = description.block_size

    def refresh(self, now: float) -> None:
        link = self._link
        beyond = self._beyond or self._assumed()
        hops_ahead = beyond.hops + 1
        hops = self._hops_behind + hops_ahead
        self.delay = link.delay + beyond.delay
        # An old report must not keep packets from leaving, since only they would bring a new one.
        self.least_delay = self.delay if now - self.reported_at < STALE_REPORT else 0.0
        spare_seconds = self._lifetime - self.delay * hops / hops_ahead
        hop_seconds = max(spare_seconds, MIN_HOP_SHARE * self._lifetime) / hops

        self._may_top_up = link.expects_reports and not self.stores
        self._enough_rounds = hop_seconds >= MENDING_ROUNDS * link.feedback.round_seconds
        self.tops_up = self._may_top_up and link.feedback.is_alive(now)
        self.mends = self.tops_up and self._enough_rounds
        round_seconds = link.feedback.round_seconds if self.tops_up else math.inf
        depth = max(self._block_size, TOP_UP_DEPTH) if self.tops_up else self._block_size
        self.policy = choose_policy(link.feedback.channel, hop_seconds, round_seconds, depth)
        if self.stores:
            self.policy = self.policy._replace(horizon=STORED_HORIZON * self.policy.horizon)

    def path(self, backlog: float, now: float) -> Path:
        """The way from this node: the next hop's report, with this link added."""
        link = self._link
        beyond = self._beyond or self._assumed()
        unheard = not link.expects_reports or link.feedback.silence(now) > LASTING_SILENCE
        mends = self._may_top_up and self._enough_rounds and not unheard
        # With no word from beyond, those hops may have lost their way back too.
        silent_beyond = unheard or (not mends and not self.reported)
        channel = link.feedback.channel
        surviving = 1 - min(link.feedback.loss, MAX_LOSS)
        rows_a_packet = (
            self._block_rows / self._tunnel.block_packets if self._tunnel.block_packets else surviving
        )
        queue_beyond = beyond.queue if now - self.reported_at < STALE_REPORT else 0.0
        return beyond._replace(
            hops=beyond.hops + 1,
            unmended=(beyond.hops if silent_beyond else beyond.unmended) + (not mends),
            delay=self.delay,
            capacity=min(beyond.capacity, link.bytes_per_second * self.link_share * rows_a_packet),
            frame_bytes=min(beyond.frame_bytes, link.frame_bytes),
            queue=max(queue_beyond, backlog / surviving if mends else backlog),
            worst=channel if channel.loss >= beyond.worst.loss else beyond.worst,
            arriving=0.0 if unheard else beyond.arriving,
        )

    def _assumed(self) -> Path:
        return Path(hops=max(0, self._tunnel.hops - self._hops_behind - 1))
