"""A node's outflows by their labels, and what they all share."""

from __future__ import annotations

from collections.abc import Iterator

from bncd.protocol import wire
from bncd.protocol.config import TunnelConfig
from bncd.protocol.context import Context
from bncd.protocol.flow.outflow import BlockSource, Outflow
from bncd.protocol.link.link import Link
from bncd.protocol.trace import HostFacts


class OutflowTable:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.facts = HostFacts("", {}, {})
        self._by_label: dict[bytes, Outflow] = {}
        # A random start keeps the labels apart from those that a neighbour remembers from before a restart.
        self._next_label = int.from_bytes(context.entropy(wire.LABEL_BYTES))

    def __iter__(self) -> Iterator[Outflow]:
        return iter(self._by_label.values())

    def observe(self, facts: HostFacts) -> None:
        self.facts = facts

    def open(
        self, owner: BlockSource, link: Link, opening: wire.Open, settings: TunnelConfig, now: float
    ) -> Outflow:
        self._next_label = (self._next_label + 1) % (1 << 8 * wire.LABEL_BYTES)
        label = self._next_label.to_bytes(wire.LABEL_BYTES)
        self._by_label[label] = Outflow(self.context, label, owner, link, opening, settings, now)
        return self._by_label[label]

    def close(self, outflow: Outflow) -> None:
        self._by_label.pop(outflow.label).close()

    def find(self, link: Link, label: bytes) -> Outflow | None:
        outflow = self._by_label.get(label)
        return outflow if outflow and outflow.link is link else None
