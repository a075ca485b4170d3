"""No link and no tunnel can take all of a node's memory or flows."""

from dataclasses import replace

import pytest

from bncd.lab.chain import Traffic
from bncd.protocol.config import TunnelConfig
from bncd.protocol.forwarding import flow_table
from tests.protocol.parts import OPENING
from tests.protocol.rig import (
    CLEAN,
    MILD,
    RATE,
    Insider,
    carried,
    drops,
    logged,
    mesh,
    offer,
    started,
    starts,
)

SMALL_BUDGET = 1 << 20


@pytest.mark.parametrize("neighbour", ["a", "b"], ids=["same link", "another link"])
@pytest.mark.slow
def test_a_tunnel_towards_a_dead_hop_does_not_starve_another(monkeypatch, neighbour):
    monkeypatch.setattr(flow_table, "MEMORY_BUDGET", SMALL_BUDGET)
    sources = {"a": {"stuck": replace(starts("relay"), latency=30)}, "b": {}}
    sources[neighbour]["live"] = starts("relay")
    network, a, _, relay, dead, end = mesh(
        MILD,
        **sources,
        relay={"stuck": TunnelConfig(("dead",)), "live": TunnelConfig(("end",))},
        dead={"stuck": TunnelConfig()},
        end={"live": TunnelConfig()},
    )
    dead.kill()
    Traffic(network, a, dead, "stuck").offer(200, 1200, 10)
    live = Traffic(network, network.hosts[neighbour], end, "live")
    live.offer(50, 1200, 10)
    network.run(11)
    assert live.loss() == 0
    assert SMALL_BUDGET / 3 < relay.status().memory_bytes < SMALL_BUDGET
    assert [line.split(":")[0] for line in logged(relay, "memory")] == ["tunnel stuck"]


def test_a_source_that_has_used_its_share_sheds_and_says_why(monkeypatch):
    monkeypatch.setattr(flow_table, "MEMORY_BUDGET", SMALL_BUDGET)
    chain = started(hops=1, latency=30)
    source, destination = chain.line
    destination.kill()
    offer(chain, 0.8, 4)
    chain.run(4)
    assert source.status().memory_bytes < SMALL_BUDGET
    assert source.status().tunnels[0].counters.shed > 500
    assert logged(source, "share of this node's memory")


@pytest.fixture
def small_table(monkeypatch):
    monkeypatch.setattr(flow_table, "MAX_FLOWS", 512)


def open_flows(insider, first, count):
    for number in range(first, first + count):
        insider.send(OPENING._replace(stream=number.to_bytes(8)).pack(number.to_bytes(4), 0))


def test_one_peer_cannot_take_all_the_flows(small_table):
    chain = started(hops=1, link={"feedback": False, "channel": CLEAN})
    source, destination = chain.line
    open_flows(Insider(chain, destination), 0, flow_table.MAX_FLOWS)
    assert drops(destination)["table_full"] > flow_table.MAX_FLOWS / 3
    assert logged(destination, "refusing new flows")
    source.start()
    assert carried(chain, 0.1, 1).loss() == 0


def test_silent_flows_make_room_for_new_ones(small_table):
    chain = started(hops=1, link={"feedback": False})
    destination = chain.line[1]
    insider = Insider(chain, destination)
    open_flows(insider, 0, flow_table.MAX_FLOWS)
    chain.run(flow_table.REPLACE_AFTER + 1)
    before = drops(destination)
    open_flows(insider, flow_table.MAX_FLOWS, 100)
    assert drops(destination) == before


def test_a_reload_may_move_the_flows_of_a_full_table(small_table):
    """The first flow that is admitted anew makes room, and so removes others that have yet to be moved."""
    chain = started(hops=1, link={"feedback": False})
    destination = chain.line[1]
    for name in "one", "other":
        open_flows(Insider(chain, destination, name), 0, flow_table.MAX_FLOWS)
    chain.run(flow_table.REPLACE_AFTER + 1)
    config = destination.config
    destination.reconfigure(replace(config, tunnels={}))
    destination.reconfigure(config)
    assert carried(chain, 0.1, 1).loss() == 0


def test_a_slow_flows_decoder_keeps_only_the_rows_that_repair_could_reach():
    chain = started(hops=1, latency=0.5)
    offer(chain, 0.2, 10)
    chain.run(10)
    assert chain.line[1].status().memory_bytes < 1.5 * 0.2 * RATE


def test_a_decoder_is_charged_while_its_flow_is_live_and_freed_after():
    chain = started(hops=1, latency=0.5)
    destination = chain.line[1]
    traffic = offer(chain, 0.8, 1)
    chain.run(1)
    assert destination.status().memory_bytes > 0.9 * len(traffic.arrived) * 1200
    chain.run(1.5)
    assert (destination.status().memory_bytes, destination.status().tunnels[0].flows) == (0, 1)
    assert carried(chain, 0.1, 1).loss() == 0
