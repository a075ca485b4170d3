"""The paths of a stream that follows a list of next hops."""

from __future__ import annotations

from bncd.protocol import wire
from bncd.protocol.context import Context
from bncd.protocol.flow.branches import Branch
from bncd.protocol.flow.failover import Failover
from bncd.protocol.link.link import Link
from bncd.protocol.peers import Peers
from bncd.protocol.stream.source import Source
from bncd.protocol.stream.subflow import FirstHop


class NextHops:
    def __init__(self, context: Context, peers: Peers, source: Source) -> None:
        self.source = source
        self._peers = peers
        self._failover = Failover(context)

    def review(self, now: float) -> None:
        if len(self.source.tunnel.config.next) > 1:
            self.set_paths(now)

    def close(self) -> None:
        self._failover.close()

    def set_paths(self, now: float) -> None:
        """Sets the paths. Until an answer shows which ones work, data takes the first live link."""
        source, config, answers = self.source, self.source.tunnel.config, self.source.answers
        named: dict[Link, str] = {}
        for name in config.next:  # two names may turn out to be one neighbour
            named.setdefault(self._peers.link_to(name), name)
        links = sorted(named, key=lambda link: link.config.metered)
        first_hops = {
            slot: FirstHop(named[link], (Branch(link),), config, link.config.metered)
            for slot, link in enumerate(links)
        }
        if answers.has_answered:
            self._failover.close()
        else:
            outflow = source.subflows[0].outflow if source.subflows else None
            first_hops[0] = first_hops[links.index(self._failover.choose(links, outflow, now))]
        policy = wire.PathPolicy(config.urgency, config.paths, has_choice=len(links) > 1)
        source.use(first_hops, policy, now, is_split=answers.has_answered)
