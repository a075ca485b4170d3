"""One path of a stream, at its source: an ordinary flow, with blocks and a pace of its own."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from bncd.coding.outer import Encoder
from bncd.protocol import wire
from bncd.protocol.config import TunnelConfig
from bncd.protocol.flow.block import Block
from bncd.protocol.flow.block_maker import BlockMaker
from bncd.protocol.flow.branches import Branch, Branches
from bncd.protocol.flow.outflow import Outflow
from bncd.protocol.flow.outflow_table import OutflowTable
from bncd.protocol.flow.shaping import MIN_CAPACITY, ROW_OVERHEAD, choose_shape, repair_seconds
from bncd.protocol.flow.signalling import PIGGYBACK_WAIT
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.link.link import Link
from bncd.protocol.status import PathState, PathStatus, SubflowStatus
from bncd.protocol.stream.health import Health

LINK_BACKLOG, LINK_BACKLOG_SLOTS = 0.006, 2  # enough that a late wake-up finds work, and no more
LINGER, LINGER_SLOTS = 0.002, 4  # after a row, before one that is not full
STEADY_SECONDS, RISING_SECONDS = 0.3, 0.07  # in which the estimate of the traffic follows it
LEAST_RESENT_BATCH = 8  # a resent block gives up coefficients for a longer row, down to this many
DOUBT_SECONDS = 60.0  # in which an idle path is given credit for twice the capacity that it last showed
PROBE_SLOTS = 3  # the least between two probes, which keeps them and their answers to a small share of a link
IDLE_ROWS = 0.01  # a second
STRAGGLERS = 0.05  # of its rows, that may take longer than a path's delay: about one in each block


class FirstHop(NamedTuple):
    """The first hop of one path of a stream."""

    name: str
    branches: tuple[Branch, ...]  # several only for a tree
    settings: TunnelConfig
    is_metered: bool
    routes: tuple[tuple[str, ...], ...] = ()  # on the map: the members on the way to each destination
    is_rival: bool = False  # beside a better path, it would only take air from that

    @property
    def link(self) -> Link:
        return self.branches[0].link


class Subflow:
    def __init__(
        self,
        table: OutflowTable,
        tunnel: Tunnel,
        opening: wire.Open,
        first_hop: FirstHop,
        encoder: Encoder,
        on_status: Callable[[Subflow, wire.Backward, float], None],
        now: float,
    ) -> None:
        self.tunnel, self.opening, self.first_hop = tunnel, opening, first_hop
        self.branches = Branches(table, self)
        self.branches.use(first_hop.branches, opening, first_hop.settings, now)
        self.path = self.branches.path(now)
        shape = choose_shape(tunnel.config, self.path, 0.0)
        self.maker = BlockMaker(tunnel, self.branches, shape, encoder, table.context.first.block)
        self.health = self._new_health()
        self.rows_per_second = 0.0
        self.rows = 0  # in all, with those sent again
        self.turned_at: dict[str, float] = {}  # when its way to each destination was last heard to change
        self._on_status, self._ticker = on_status, table.context.ticker
        self._fingerprints: dict[str, int] = {}  # by destination
        self._shaped_at = self._next_row_at = now
        self._rows_when_shaped = 0
        self._shown = math.inf  # its capacity as data last found it; an idle link's own estimate drifts up
        self.estimate_delay()

    @property
    def outflow(self) -> Outflow:
        """The path's only outflow, or that of a tree's best branch."""
        return self.branches.best

    @property
    def capacity(self) -> float:
        """The bytes of datagrams a second that the path carries."""
        shape = self.maker.shape
        payload_share = shape.row_bytes / (shape.row_bytes + shape.batch_size + ROW_OVERHEAD)
        return max(min(shape.pace, self.path.capacity), MIN_CAPACITY) * shape.code_rate * payload_share

    @property
    def keepalive(self) -> float:
        """The time between idle probes: the longest keepalive on the path, or more on a very slow link."""
        link = self.first_hop.link
        return max(link.config.keepalive, self.path.keepalive, int(PROBE_SLOTS * link.estimate.slot))

    @property
    def row_seconds(self) -> float:
        """The time that a full row takes on the narrowest hop."""
        return self.maker.shape.row_bytes / self.capacity

    @property
    def shown_delay(self) -> float:
        """The delay at the capacity that the path had when it last carried data."""
        slowness = max(self.path.capacity / max(self._shown, MIN_CAPACITY), 1.0)
        return self.delay + (slowness - 1) * (self.path.hops + LINK_BACKLOG_SLOTS) * self.row_seconds

    @property
    def linger(self) -> float:
        shape = self.maker.shape
        if shape.code_rate < 1:  # a short row then costs as much redundancy as a full one
            return shape.budget.linger
        return min(shape.budget.linger, max(LINGER, LINGER_SLOTS * self.outflow.link.estimate.slot))

    @property
    def longest_resend(self) -> int:
        """The longest row that it could take over from another path."""
        return self.maker.shape.row_bytes + max(0, self.maker.shape.batch_size - LEAST_RESENT_BATCH)

    def turn_to(self, first_hop: FirstHop, opening: wire.Open, now: float) -> None:
        earlier = self.first_hop
        if (first_hop, opening) != (earlier, self.opening):
            self.first_hop, self.opening = first_hop, opening
            self.branches.use(first_hop.branches, opening, first_hop.settings, now)
        if first_hop.link is not earlier.link:
            self.health = self._new_health()
            self.estimate_delay()

    def on_status(self, outflow: Outflow, status: wire.Backward, now: float) -> None:
        if status.path.end is wire.End.REACHED:
            fingerprint = status.path.fingerprint + int.from_bytes(outflow.label)
            if self._fingerprints.get(status.destination, fingerprint) != fingerprint:
                self.turned_at[status.destination] = now
            self._fingerprints[status.destination] = fingerprint
        self._on_status(self, status, now)

    def tidy(self, now: float) -> None:
        self.maker.retire_expired(now)
        self.estimate_delay()
        if self.maker.blocks:
            self.branches.refresh(now)
        else:
            self.branches.rest()

    def estimate_delay(self) -> None:
        """Sets `delay`: how long nearly all rows take to be delivered, while nothing queues."""
        path = self.path
        sending = (path.hops + LINK_BACKLOG_SLOTS) * self.row_seconds
        repair = self.maker.shape.window_seconds / 2 or repair_seconds(path, STRAGGLERS)
        self.delay = path.delay + sending + repair
        self.health.allow(sending + path.hops * PIGGYBACK_WAIT, path.worst.loss)

    def reshape(self, waiting_bytes: int, reliable_for: float | None, now: float) -> None:
        earlier = self.maker.shape
        if now > self._shaped_at:
            self._follow_traffic(waiting_bytes, now)
        shape = choose_shape(self.tunnel.config, self.path, self.rows_per_second, reliable_for)
        self.maker.reshape(shape)
        if self._next_row_at > now:
            self._next_row_at = now + (self._next_row_at - now) * earlier.pace / shape.pace

    def _follow_traffic(self, waiting_bytes: int, now: float) -> None:
        # Waiting rows count too, or a shape that is too slow for the traffic would never be left.
        earlier, elapsed = self.maker.shape, now - self._shaped_at
        rows = self.rows - self._rows_when_shaped + waiting_bytes // earlier.row_bytes
        demand = min(rows / elapsed, self.path.capacity / (earlier.row_bytes + ROW_OVERHEAD))
        is_rising = demand > self.rows_per_second and waiting_bytes > earlier.row_bytes
        gain = 1 - math.exp(-elapsed / (RISING_SECONDS if is_rising else STEADY_SECONDS))
        self.rows_per_second += gain * (demand - self.rows_per_second)
        self.path = self.branches.path(now)
        bound = (
            math.inf
            if self.rows > self._rows_when_shaped
            else self._shown * 2 ** min(elapsed / DOUBT_SECONDS, 1)
        )
        self._shown = min(self.path.capacity, bound)
        self._shaped_at, self._rows_when_shaped = now, self.rows

    def allowance(self, now: float) -> tuple[int, float]:
        """How many rows the pace and the link allow now and, if none, when they may allow some."""
        if self._next_row_at > now:
            return 0, self._next_row_at
        shape, slot = self.maker.shape, self.outflow.link.estimate.slot
        link_room = max(LINK_BACKLOG, self._ticker.tick) + LINK_BACKLOG_SLOTS * slot - self.branches.backlog
        if link_room < 0:
            return 0, now + max(min(-link_room, LINK_BACKLOG / 2), slot / 2)
        credit = min(now - self._next_row_at, shape.budget.pace_credit)
        by_pace = credit * shape.pace * shape.code_rate / (shape.row_bytes + shape.batch_size + ROW_OVERHEAD)
        return 1 + int(min(by_pace, link_room / slot)), now

    @property
    def turn(self) -> int:
        """How many rows the path takes in one turn: as many as it sends in a block's time to fill."""
        return math.ceil(self.maker.shape.budget.block_fill / self.row_seconds)

    def add(self, rows: list[bytes], now: float) -> None:
        self._charge(len(rows), self.maker.add(rows, now), now)

    def resend(self, first_row: int, rows: list[bytes], born: float, now: float) -> Block | None:
        """Sends as many of these rows as fill a block. None if they are too long for this path."""
        block = self.maker.resend(first_row, rows[: self.turn], born, now)
        if block:
            self._charge(block.size, block.size, now)
        return block

    def close(self, now: float) -> None:
        self.maker.end(now)
        self.maker.close()
        self.branches.close()

    def status(self, state: PathState, all_rows_per_second: float) -> SubflowStatus:
        return SubflowStatus(
            name=self.first_hop.name,
            flow=self.opening.flow,
            state=state,
            is_metered=self.first_hop.is_metered,
            share=self.rows_per_second / all_rows_per_second if all_rows_per_second > IDLE_ROWS else 0.0,
            capacity=self.capacity,
            loss=self.path.worst.loss,
            delay_seconds=self.path.delay,
            hops=self.path.hops,
        )

    def shape_status(self, capacity: float) -> PathStatus:
        path, shape = self.path, self.maker.shape
        return PathStatus(
            reported=self.outflow.estimate.is_reported,
            hops=path.hops,
            delay_seconds=path.delay,
            capacity=capacity,
            arriving_share=path.arriving or shape.code_rate,
            row_bytes=shape.row_bytes,
            batch_size=shape.batch_size,
            block_size=shape.block_size,
            code_rate=shape.code_rate,
        )

    def _new_health(self) -> Health:
        """Replies' paths have just brought data and routes are on the map, so both are presumed to work."""
        return Health(is_presumed=self.first_hop.branches[0].route is not None)

    def _charge(self, source_rows: int, rows_made: int, now: float) -> None:
        shape = self.maker.shape
        cost = (
            (shape.row_bytes if shape.crowded else self.maker.longest_row) + shape.batch_size + ROW_OVERHEAD
        )
        began = max(self._next_row_at, now - shape.budget.pace_credit)
        self._next_row_at = began + rows_made * cost / shape.pace
        self.rows += source_rows
        self.health.on_data(now)
