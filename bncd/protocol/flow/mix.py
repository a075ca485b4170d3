"""What kinds of traffic a flow has lately carried, and what they ask of the node."""

from __future__ import annotations

import math

from bncd.protocol.config import Priority
from bncd.protocol.flow.block import Block
from bncd.protocol.ticker import HURRIED_HOP
from bncd.protocol.wire import Traffic


class Mix:
    """A kind of traffic counts until its latest block expires."""

    def __init__(self, priority: Priority) -> None:
        self.priority = self.sparse_priority = priority  # of the latest blocks
        self._sparse_until = self._other_until = self._hurried_until = -math.inf

    def note(self, block: Block, usual: Priority, now: float) -> None:
        """`usual` is the flow's priority, for a block that names none."""
        priority = usual if block.description.priority is None else block.description.priority
        if block.is_sparse:
            self.sparse_priority, self._sparse_until = priority, block.deadline
        else:
            self._other_until = block.deadline
        if not block.is_sparse or now > self._other_until:
            self.priority = priority
        if block.traffic is not Traffic.DATAGRAMS:
            self._hurried_until = block.deadline

    def has_sparse(self, now: float) -> bool:
        return now < self._sparse_until

    def tolerated_seconds(self, hop_seconds: float, now: float) -> float:
        """The time by which to pace ticks and reports. It is short for traffic that feels each wait."""
        return min(hop_seconds, HURRIED_HOP) if now < self._hurried_until else hop_seconds
