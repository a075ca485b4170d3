"""What a node knows of a flow's path from here to the destination, and the repair policy for it."""

from __future__ import annotations

import math
from dataclasses import replace

from bncd.protocol.config import TunnelConfig
from bncd.protocol.flow.redundancy import BUSY_COST, choose_policy
from bncd.protocol.latency import USABLE_SHARE, divide_latency
from bncd.protocol.link.interfaces import LinkEstimate
from bncd.protocol.wire import Description, End, Path

# A hop's time must hold one round, and this many more for each unit of loss: two in all at 45%. With fewer,
# top-ups come too late and the outer code must cover the hop.
LOSS_ROUNDS = 2.2
STALE_REPORT = 1.0  # seconds after which a reported queue or delay says little of the present
LASTING_SILENCE = 1.0  # a shorter one is not worth reshaping the source's blocks for
DOUBTFUL_DELAY = 0.05  # a new link with more may be slow and not long, so none of its slots counts as idle
STORED_HORIZON = 1.35  # a stored block is queued whole, not only its redundancy
TOP_UP_DEPTH = 2  # top-ups go out a few batches at a time, between new rows


class PathEstimate:
    def __init__(self, tunnel: TunnelConfig, link: LinkEstimate, hops_behind: int, now: float) -> None:
        self._reported_at = now
        self._beyond: Path | None = None  # from the next hop on
        self._block: Description | None = None  # the latest
        self.refresh(tunnel, link, 1.0, hops_behind, now)

    @property
    def is_reported(self) -> bool:
        return self._beyond is not None

    @property
    def capacity(self) -> float:
        """The IP bytes of rows a second that the link carries for this flow."""
        return self._link.rate * self._share * self._rows_a_packet(self._link.surviving)

    def on_path(self, beyond: Path | None, now: float) -> None:
        self._beyond, self._reported_at = beyond, now

    def on_block(self, description: Description) -> None:
        self._block = description

    def refresh(
        self, tunnel: TunnelConfig, link: LinkEstimate, share: float, hops_behind: int, now: float
    ) -> None:
        self._tunnel, self._link, self._share, self._hops_behind = tunnel, link, share, hops_behind
        beyond, block = self._beyond or self._assumed(), self._block
        hops_ahead = beyond.hops + 1
        hops = hops_behind + hops_ahead
        self.delay = link.delay + beyond.delay
        # An old report must not keep packets from leaving, since only they would bring a new one.
        self.least_delay = link.queue + (self.delay if now - self._reported_at < STALE_REPORT else link.delay)
        lifetime = block.lifetime if block else tunnel.latency
        self.budget = divide_latency(lifetime, self.delay * hops / hops_ahead, hops)
        self.hop_seconds = self.budget.hop

        self.may_top_up = link.has_feedback and not tunnel.stores_blocks
        self.tops_up = self.may_top_up and link.is_answering
        self._has_rounds = self.hop_seconds >= (1 + LOSS_ROUNDS * link.loss) * link.round_seconds
        self.is_closed_loop = self.tops_up and self._has_rounds
        round_seconds = link.round_seconds if self.tops_up else math.inf
        depth = max(block.block_size if block else 1, TOP_UP_DEPTH if self.tops_up else 1)
        reserve = self.least_delay + (1 - USABLE_SHARE) * lifetime
        self.policy = choose_policy(
            link.channel,
            depth,
            round_seconds,
            self.hop_seconds,
            hops_ahead,
            reserve,
            is_closed_loop=self.is_closed_loop,
            slot=math.inf if link.is_new else link.slot,
            scheme=tunnel.scheme,
        )
        if link.is_new and link.has_feedback and link.delay > DOUBTFUL_DELAY:
            self.policy = replace(self.policy, idle_cost=BUSY_COST)
        if tunnel.stores_blocks:
            self.policy = replace(self.policy, horizon=STORED_HORIZON * self.policy.horizon)

    def extend(
        self, beyond: Path | None, capacity: float, backlog: float, end: End, label: bytes, now: float
    ) -> Path:
        """Adds this link to the path from the next node on."""
        link, beyond = self._link, beyond or self._assumed()
        is_unheard = not link.has_feedback or link.silence > LASTING_SILENCE
        is_closed_loop = self.may_top_up and self._has_rounds and not is_unheard
        # With no word from beyond, those hops may have lost their way back too.
        is_silent_beyond = is_unheard or (not is_closed_loop and not self.is_reported)
        surviving = link.surviving
        queue_beyond = beyond.queue if now - self._reported_at < STALE_REPORT else 0.0
        return Path(
            hops=beyond.hops + 1,
            open_loop_hops=(beyond.hops if is_silent_beyond else beyond.open_loop_hops)
            + (not is_closed_loop),
            delay=link.delay + beyond.delay,
            capacity=min(beyond.capacity, capacity),
            frame_bytes=min(beyond.frame_bytes, link.frame_bytes),
            queue=max(queue_beyond, backlog / surviving if is_closed_loop else backlog),
            worst=link.channel if link.channel.loss >= beyond.worst.loss else beyond.worst,
            arriving=0.0 if is_unheard else beyond.arriving,
            spread=beyond.spread,
            end=end,
            fingerprint=(beyond.fingerprint * 31 + int.from_bytes(label)) & 0xFFFF,
            keepalive=max(beyond.keepalive, int(link.keepalive)),
        )

    def _rows_a_packet(self, surviving: float) -> float:
        packets, block = self._tunnel.block_packets, self._block
        if not packets:
            return surviving
        return block.batch_size * block.block_size / packets if block else 1.0

    def _assumed(self) -> Path:
        return Path(hops=max(0, self._tunnel.hops - self._hops_behind - 1))
