"""Routes by the `next` list in each node's settings. A source uses them all, and a relay one that works."""

from __future__ import annotations

from bncd.protocol.flow.branches import Branch, Branches
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.link.link import Link
from bncd.protocol.link.state import State
from bncd.protocol.peers import Peers
from bncd.protocol.routers.router import FirstHops, Onward
from bncd.protocol.stream.subflow import FirstHop
from bncd.protocol.wire import End


class NextHops:
    is_ranked = False
    origin = ""

    def __init__(self, peers: Peers) -> None:
        self._peers = peers

    def version(self, now: float) -> object:
        return self._peers.links

    def first_hops(
        self, tunnel: Tunnel, to: tuple[str, ...], most: int, current: FirstHops, now: float
    ) -> FirstHops:
        named = self._links(tunnel).items()
        return {
            name: FirstHop(name, (Branch(link),), tunnel.config, link.config.metered) for link, name in named
        }

    def explain(self, destination: str, tunnel: str, now: float) -> None:
        """Returns None: links log their own failures."""

    def follow(self, tunnel: Tunnel, current: Branches | None, now: float) -> Onward:
        """Takes the first next hop that works. Those that have failed stand by, to tell when they mend."""
        links, outflows = list(self._links(tunnel)), current.by_link if current else {}
        if len(links) < 2:
            return Onward(not links, tuple(map(Branch, links)))
        in_use = [outflow.link for outflow in current.outflows] if current else []
        broken = {link for link in links if link.state is not State.ANSWERING}
        broken |= {link for link, outflow in outflows.items() if outflow.end(now) is End.BROKEN}

        def drawbacks(link: Link) -> tuple[bool, bool]:
            if link in broken:
                return True, link not in in_use
            return False, link in outflows and link not in in_use and outflows[link].is_shaky(now)

        chosen = min(links, key=drawbacks)
        if chosen in broken:
            for link in links:
                link.note_wanted(now)
        better = links[: links.index(chosen)]
        standby = [
            link for link in links if link in outflows and link is not chosen and link in (*better, *broken)
        ]
        return Onward(branches=(Branch(chosen), *(Branch(link, is_standby=True) for link in standby)))

    def _links(self, tunnel: Tunnel) -> dict[Link, str]:
        """The listed links with their names, the metered ones last. Two names may turn out to be one link."""
        named: dict[Link, str] = {}
        for name in tunnel.config.next:
            named.setdefault(self._peers.link_to(name), name)
        return dict(sorted(named.items(), key=lambda pair: pair[0].config.metered))
