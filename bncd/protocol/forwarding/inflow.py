"""A flow that arrives. Its rows go on by its branches, to a sink here, or both."""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass
from typing import Protocol

from bncd.coding.serial import unwrap
from bncd.protocol import wire
from bncd.protocol.budget import Account, Charge
from bncd.protocol.flow.block import MAX_BLOCKS, Block, held_bytes
from bncd.protocol.flow.branches import Branches
from bncd.protocol.flow.mix import Mix
from bncd.protocol.flow.outflow import Outflow
from bncd.protocol.flow.outflow_table import OutflowTable
from bncd.protocol.flow.rank_statistics import RankStatistics
from bncd.protocol.flow.records import destination_hop, flow_timeout, incoming_hop, missing_hop, outgoing_hop
from bncd.protocol.flow.signalling import BRIEF_WAIT, FREQUENT_SECONDS, PIGGYBACK_WAIT, kept_seconds
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.latency import USABLE_SHARE, divide_latency
from bncd.protocol.status import Drop
from bncd.protocol.stream.arrival import Arrival
from bncd.protocol.stream.sink import Sink
from bncd.protocol.timers import next_beat
from bncd.protocol.trace import Hop
from bncd.protocol.wire import Backward, End

# Shares of this hop's time with no packet, after which a block is planned as it is.
QUIET_WHEN_ENDED, QUIET_OTHERWISE = 0.25, 0.6
TIDYING_INTERVAL = 0.1  # while it holds blocks
RELAYING_WAIT = 0.5  # for a status from further on, before this node answers by itself
RECORDS_INTERVAL = 0.5  # between the statuses of a busy flow that have the hops' records
MOST_OVERTAKEN = 16  # statuses; one whose serial is further behind has wrapped


class Keeper(Protocol):
    """The table that holds the flow."""

    def reroute(self, inflow: Inflow, now: float) -> object: ...

    def forget(self, inflow: Inflow, now: float) -> None: ...


@dataclass(slots=True)
class _Told:
    """What the previous node was last told of one destination."""

    end: End = End.PENDING
    at: float = -math.inf
    recorded_at: float = -math.inf


class Inflow:
    def __init__(
        self,
        table: OutflowTable,
        keeper: Keeper,
        arrival: Arrival,
        tunnel: Tunnel,
        sink: Sink | None,
        memory: Account,
        now: float,
    ) -> None:
        self.arrival, self.link, self.label = arrival, arrival.link, arrival.label
        self.tunnel, self.sink = tunnel, sink
        self.branches = Branches(table, self)
        self.refusal: Drop | None = None  # why it has neither a sink nor a branch
        self.blocks: dict[int, Block] = {}
        self.behind = wire.Forward(serial=-1)  # the latest status
        self.heard_at = self.behind_at = now
        self.block_at = -math.inf  # when the latest block began to come
        self.lifetime = self.hop_seconds = tunnel.config.latency  # the first is that of its latest block
        self._table, self._keeper, self._context = table, keeper, table.context
        self._memory = Charge(memory)
        self._statistics = RankStatistics(tunnel.counters.batches_by_rank)
        self._expiries: list[tuple[float, int]] = []  # a heap of times and block numbers
        self._unready: dict[Block, None] = {}
        self._mix = Mix(arrival.opening.priority)  # at a relay, the outflows keep it
        self._is_topped_up = False  # by the previous hop
        self._told: dict[str, _Told] = {}
        self._planning = self._context.timers.new(self._plan_quiet_blocks)
        self._answering = self._context.timers.new(self._answer)
        self._tidying = self._context.timers.new(self._tidy)
        self._tidying.set(now + kept_seconds(arrival.opening))
        if not arrival.opening.is_on_demand:
            self.link.liveness.watch(self._on_link_change)

    @property
    def drained(self) -> bool:
        return not self._unready and self.branches.drained

    def is_announced(self, now: float) -> bool:
        return now - self.heard_at <= flow_timeout(self.link, self.behind.keepalive)

    def is_news(self, status: wire.Forward) -> bool:
        """Whether a status is neither a copy of the latest, nor one that it has overtaken."""
        return self.behind.serial < 0 or (self.behind.serial - status.serial) % 256 >= MOST_OVERTAKEN

    def apply_opening(self, arrival: Arrival, refusal: Drop | None, now: float) -> None:
        """Stores the latest OPEN. Call `branches.use` first."""
        if (arrival, refusal) != (self.arrival, self.refusal) or not self._told:
            self.arrival, self.refusal = arrival, refusal
            self._told = {name: _Told() for name in arrival.opening.served}
            self._answering.by(now)
        if not self.branches.outflows:
            self._unready.clear()
        self._estimate_hop_seconds(now)

    def close(self, now: float) -> None:
        while self._expiries:
            self._retire_oldest(now)
        for timer in self._planning, self._answering, self._tidying:
            timer.stop()
        self._memory.set(0)
        self.branches.close()
        self.link.reporter.forget(self)
        self.link.liveness.unwatch(self._on_link_change)

    # Data

    def take(
        self, number: int, packed: bytes, flags: int, age: float, frames: list[bytes], now: float
    ) -> None:
        """Takes data frames of one block. The flags and the age are the last one's. Raises MalformedError."""
        self.heard_at = now
        block = self.blocks.get(number) or self._open(number, packed, now - age, now)
        if block is None or not self._memory.has_room or block.deadline <= now:
            self._refuse(len(frames), now)
            return
        if packed != block.packed:
            self._redescribe(block, packed)
        raised, rows, misfits = block.absorb(frames, now)
        if len(rows) < len(frames):
            self._context.drop(Drop.MALFORMED, misfits)
            self.link.count_redundant(len(frames) - len(rows) - misfits)
        self.link.reporter.note(self, block, now)

        if self.sink:
            self._answering.by(self.sink.on_rows(self.arrival, block, raised, rows, now))
        if self.branches.offer(block, raised, now):
            self._is_topped_up = flags & wire.TOPS_UP > 0
            if 0 < block.size <= block.rank or flags & wire.LAST_OF_PLAN:
                self._make_ready(block, now)
            elif block not in self._unready:
                self._unready[block] = None
                self._planning.by(self._ready_at(block))

    def _open(self, number: int, packed: bytes, born: float, now: float) -> Block | None:
        description = wire.Description.unpack(packed)
        deadline = born + description.lifetime * (USABLE_SHARE if self.sink else 1)
        if deadline <= now or not self._memory.has_room or self.refusal:
            return None
        if len(self.blocks) >= MAX_BLOCKS:
            self._retire_oldest(now)
        block = Block(number, description, born, deadline, now)
        if self.sink:
            self.sink.on_block(self.arrival, block, now)
        if not self.branches.outflows:
            block.drop_rows()  # the decoder keeps what it needs
            self._mix.note(block, self.arrival.opening.priority, now)
        if not self.blocks:
            self._tidying.by(next_beat(now, TIDYING_INTERVAL))
        self.blocks[number], self.lifetime = block, description.lifetime
        self.block_at = now
        self._memory.set(self._memory.amount + held_bytes([block]))  # its rows count from the next tidying
        heapq.heappush(self._expiries, (deadline, number))
        self._statistics.watch(block)
        if self._unready and not self._waits_for_top_ups and not block.is_sparse:  # which passes earlier ones
            for earlier in list(self._unready):
                if unwrap(earlier.number, number, wire.BLOCK_BITS) < number:
                    self._make_ready(earlier, now)
        return block

    def _redescribe(self, block: Block, packed: bytes) -> None:
        """Takes a block's final size and window, which its later packets carry. Raises MalformedError."""
        description = wire.Description.unpack(packed)
        if not description.is_same_block(block.description) or (description.size and block.size):
            raise wire.MalformedError("two packets describe one block differently")
        if description.size:
            if self.sink:
                self.sink.locate(block, description)
            block.describe(description)

    def _refuse(self, packets: int, now: float) -> None:
        self.link.reporter.ask(now)
        self._context.drop(
            self.refusal or (Drop.EXPIRED if self._memory.has_room else Drop.TABLE_FULL), packets
        )
        if not self._memory.has_room:
            text = (
                f"tunnel {self.tunnel.name}: what {self.link.log.title} sends has used its share of this "
                "node's memory, so more is dropped; is the next hop down, or the latency too long for this "
                "rate?"
            )
            self._context.notice(("memory", self.tunnel.name), now, text)

    @property
    def _waits_for_top_ups(self) -> bool:
        """Whether to put off planning: this hop plans a block once, and the previous one may send more."""
        return self._is_topped_up and not self.branches.best.estimate.tops_up

    def _ready_at(self, block: Block) -> float:
        has_ended = block.size and not self._waits_for_top_ups
        hop_seconds = self.branches.best.hop_seconds
        return block.heard_at + (QUIET_WHEN_ENDED if has_ended else QUIET_OTHERWISE) * hop_seconds

    def _make_ready(self, block: Block, now: float) -> None:
        self._unready.pop(block, None)
        self.branches.ready(block, now)

    def _plan_quiet_blocks(self, now: float) -> None:
        for block in list(self._unready):
            if now >= (due := self._ready_at(block)):
                self._make_ready(block, now)
            else:
                self._planning.by(due)

    def _retire_oldest(self, now: float) -> None:
        block = self.blocks.pop(heapq.heappop(self._expiries)[1])
        self._statistics.count_through(block)
        self._unready.pop(block, None)
        self.branches.forget(block)
        if self.sink:
            self.sink.on_expired(block, now)
        block.drop_rows()

    # Status

    def on_forward(self, status: wire.Forward, now: float) -> None:
        """Takes a status from the previous node, and passes it on. Raises MalformedError."""
        self.behind, self.heard_at, self.behind_at = status, now, now
        # A refused flow's data is held back, so only this shows that the refusal lasts. Replies that outlive
        # what they answered, as after a restart, are no fault.
        if self.refusal and not isinstance(self.arrival.opening.route, wire.Retrace):
            self._context.drop(self.refusal)
        if self.sink and status.probe:
            self.sink.on_probe(self.arrival, status.probe, now)
        if self.branches.by_link:
            self._announce(status, incoming_hop(self.link, self.arrival.hops, self._table.facts, now), now)
        self._answer(now)

    def on_status(self, outflow: Outflow, status: Backward, now: float) -> None:
        """Passes a status from a next node on to the previous one."""
        if outflow in self.branches.outflows:
            self._tell_of(outflow, status.destination, now)

    def _on_link_change(self, now: float) -> None:
        """Tells the nodes ahead when the link behind falls silent."""
        incoming = incoming_hop(self.link, self.arrival.hops, self._table.facts, now)
        if incoming and incoming.is_broken and self.is_announced(now):
            self._announce(self.behind._replace(probe=b""), incoming, now)

    def _announce(self, status: wire.Forward, incoming: Hop | None, now: float) -> None:
        own_record = wire.pack_hop(incoming) if incoming else b""
        self.branches.announce(status._replace(records=status.records + own_record), now)

    def _answer(self, now: float) -> None:
        """Sends the statuses that start here: the sink's, a refusal, or one that is late from further on."""
        if self.sink:
            self._tell_of_sink(self.sink, now)
        if not self.sink or len(self._told) > 1:
            self._refuse_unserved(now)
        for outflow in self.branches.outflows:
            for name in outflow.signalling.ahead:
                told = self._told[name]
                if told.at >= self.behind_at:
                    continue
                if told.end is not End.REACHED or now >= self.behind_at + RELAYING_WAIT:
                    self._tell_of(outflow, name, now)
                else:
                    self._answering.by(self.behind_at + RELAYING_WAIT)

    def _refuse_unserved(self, now: float) -> None:
        served = {name for outflow in self.branches.outflows for name in outflow.signalling.ahead}
        for name in self._told:
            if name not in served and not (self.sink and name == self.arrival.own_name):
                missing = missing_hop(self.arrival.opening.route, name, self.arrival.hops, self._table.facts)
                records = wire.pack_hop(missing) if missing else b""
                self._tell(Backward(wire.Path(end=End.BROKEN), name, records=records), now)

    def _tell_of_sink(self, sink: Sink, now: float) -> None:
        name, facts, statistics = self.arrival.own_name, self._table.facts, self._statistics
        records = b""
        if self._owes_records(name, End.REACHED, now):
            records = wire.pack_hop(destination_hop(self.arrival.hops, self.tunnel.name, facts))
        path = wire.Path(arriving=statistics.arriving, spread=statistics.spread, end=End.REACHED)
        self._tell(Backward(path, name, sink.answer(self.arrival, now), records), now)

    def _tell_of(self, outflow: Outflow, name: str, now: float) -> None:
        ahead, path, records = outflow.signalling.ahead[name].status, outflow.path(now, name), b""
        if self._owes_records(name, path.end, now):
            records = wire.pack_hop(outgoing_hop(outflow, self._table.facts, now)) + ahead.records
        self._tell(Backward(path, name, ahead.answer, records), now)

    def _owes_records(self, name: str, end: End, now: float) -> bool:
        """Whether the next status should have the hops' records: the path has changed, or they are old."""
        told = self._told[name]
        return end is not told.end or now - told.recorded_at >= RECORDS_INTERVAL * self.arrival.sparseness

    def _tell(self, status: Backward, now: float) -> None:
        told, end = self._told[status.destination], status.path.end
        is_routine = end is told.end and now - told.at < FREQUENT_SECONDS
        within = (PIGGYBACK_WAIT if self.blocks else BRIEF_WAIT) if is_routine else 0.0
        told.end, told.at = end, now
        if status.records:
            told.recorded_at = now
        if self.link.estimate.has_feedback:
            key = wire.BACKWARD, self.label, status.destination
            self.link.outbox.put(key, status.pack(self.label), now, within)

    # Housekeeping

    def _tidy(self, now: float) -> None:
        self._statistics.review(now)
        while self._expiries and self._expiries[0][0] <= now:
            self._retire_oldest(now)
        self._memory.set(held_bytes(self.blocks.values()))
        if not self.blocks:
            self.branches.rest()
            self._tidying.set(self.heard_at + kept_seconds(self.arrival.opening))
            if self._tidying.due <= now:
                self._keeper.forget(self, now)
            return
        awaited_until = self.sink.awaited_until(self.blocks) if self.sink else math.inf
        self._tidying.set(min(next_beat(now, TIDYING_INTERVAL), awaited_until))
        self._estimate_hop_seconds(now)
        self.branches.refresh(now)
        if self._watch_branches(now) or len(self.branches.by_link) > len(self.branches.outflows):
            self._keeper.reroute(self, now)

    def _watch_branches(self, now: float) -> bool:
        """Tells of each path that has changed, or whose status is late. Returns whether one is broken."""
        is_broken = False
        for outflow in self.branches.outflows:
            for name in outflow.signalling.ahead:
                told, end = self._told[name], outflow.end(now, name)
                wait = RELAYING_WAIT if end is End.REACHED else TIDYING_INTERVAL / 2
                if end is not told.end or self.heard_at - told.at > wait * self.arrival.sparseness:
                    self._tell_of(outflow, name, now)
                is_broken |= end is End.BROKEN
        return is_broken

    def _estimate_hop_seconds(self, now: float) -> None:
        if self.branches.outflows:
            mix, seconds = self.branches.best.mix, self.branches.best.hop_seconds
        else:
            mix, hops = self._mix, self.arrival.hops
            seconds = divide_latency(self.lifetime, self.link.estimate.delay * hops, hops).hop
        self.hop_seconds = mix.tolerated_seconds(seconds, now)
