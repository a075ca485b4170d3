"""The verdicts of a virtual network's hosts."""

import logging
import re

from bncd.daemon.status.evidence import Surroundings
from bncd.daemon.status.hops import TracedPath, distinct, traced_paths
from bncd.daemon.status.tunnel_watch import TunnelWatch
from bncd.daemon.status.weak_links import weak_links
from bncd.lab.chain import TUNNEL
from bncd.protocol.trace import HostFacts


class Watched:
    """Looks at each host once a second, as its daemon would."""

    def __init__(self, network, caplog, *, is_two_way=False):
        self.network, self._caplog, self._is_two_way = network, caplog, is_two_way
        self.watches = {name: TunnelWatch(name, network.now) for name in network.hosts}
        self.dropped = {name: {} for name in network.hosts}  # by each host's endpoints, every second
        self.states = {name: set() for name in network.hosts}
        caplog.set_level(logging.INFO)

    def run(self, seconds):
        for _ in range(seconds):
            for name, watch in self.watches.items():
                if (host := self.network.hosts[name]).node:
                    self._review(host, watch, self.network.now)
            self.network.run(1)

    def _review(self, host, watch, now):
        host.node.tracer.observe(HostFacts(host.name, {}, {TUNNEL: watch.trouble}))
        if not host.config.tunnels:
            return
        status, config = host.status(), host.config.tunnels[TUNNEL]
        reasons = [reason for name in config.to if (reason := host.node.mesh.explain(name, TUNNEL))]
        onward = [link for link in status.links if link.peer in config.next]
        paths = traced_paths(
            host.node.tracer.traces(TUNNEL, now), status.tunnels[0], host.node.mesh.channel_between
        )
        surroundings = Surroundings(
            config.latency, not self._is_two_way, onward, reasons, (), self._is_two_way
        )
        watch.review(status.tunnels[0], paths, self.dropped[host.name], surroundings, now)
        host.node.tracer.observe(HostFacts(host.name, {}, {TUNNEL: watch.trouble}))
        self.states[host.name].add(watch.verdict.state)

    def says(self, name, state, pattern):
        verdict = self.watches[name].verdict
        assert verdict.state == state, verdict.text
        assert verdict.is_ok == (state not in ("starting", "waiting", "failing"))
        found = re.search(pattern, verdict.text)
        assert found, verdict.text
        return found

    def paths(self, name):
        """Its own, and those that it relays."""
        transit = self.network.hosts[name].node.tracer.transit(self.network.now)
        return [*self.watches[name].verdict.paths, *distinct(map(TracedPath, transit))]

    def in_use(self, name):
        return {"".join(path.nodes) for path in self.paths(name) if path.is_in_use}

    def weak_links(self, name):
        found = weak_links(self.network.hosts[name].status(), self.paths(name))
        return [f"{''.join(sorted(link.near + link.far))} {link.text}" for link in found]

    def log(self, name):
        prefix = f"tunnel {name}: "
        return [line.removeprefix(prefix) for line in self._caplog.messages if line.startswith(prefix)]
