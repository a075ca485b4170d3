"""What experiments need of a node: its links' losses, any scheme on equal terms, and exact pacing."""

from dataclasses import replace
from itertools import pairwise

import pytest

from bncd.lab.chain import TUNNEL, Traffic
from bncd.lab.graph import Graph
from bncd.lab.replay import LossTrace
from bncd.lab.wire import WireModel
from bncd.protocol.config import Ending, TunnelConfig
from bncd.schedule.schemes import Scheme, plan_evenly
from tests.protocol.rig import HARSH, MILD, RATE, carried, link_of, offer, started


def test_a_node_tells_exactly_what_its_link_lost_outages_too():
    trace = LossTrace(bytes([1, 1, 0, 1, 0, 0, 1, 1, 1, 1]) * 60 + bytes(300))
    chain, heard = started(hops=1, link={"feedback": False}), []
    chain.forward[0].change(channel=trace)
    offer(chain, 0.3, 12)
    chain.run(3)
    chain.line[1].node.record_losses(lambda link, outcomes: heard.append((link, outcomes)))
    chain.run(9)
    recorded = b"".join(outcomes for _, outcomes in heard)
    assert {link for link, _ in heard} == {"caller-1 n0:4256"}
    assert len(recorded) > len(trace.outcomes)
    assert recorded in trace.outcomes * 9

    chain.line[1].node.record_losses(None)
    heard.clear()
    carried(chain, 0.3, 1)
    assert not heard


@pytest.mark.parametrize("top_ups", [True, False])
def test_without_top_ups_a_node_does_not_repair_on_request(top_ups):
    chain = started(hops=1, top_ups=top_ups)
    carried(chain, 0.3, 3)
    traffic = chain.traffic()
    chain.forward[0].down = True
    traffic.send(1000)
    chain.run(0.4)
    chain.forward[0].down = False
    chain.run(2)
    assert bool(traffic.arrived) == top_ups


def recording(calls):
    return Scheme("mine", lambda *block: calls.append(block) or plan_evenly(*block))


def test_a_scheme_sees_the_papers_blocks_and_the_channel_that_was_learnt():
    calls, sizes = [], {"batch_size": 4, "block_size": 4, "block_packets": 16}
    carried(started(HARSH, 2, scheme=recording(calls), **sizes), 0.1, 4)
    assert {(len(ranks), packets, sum(sent)) for ranks, packets, _, sent in calls} == {(4, 16, 0)}
    assert any(0 in ranks for ranks, *_ in calls)
    assert calls[-1][2].burst == pytest.approx(HARSH.burst, rel=0.25)


def test_without_baum_welch_a_scheme_is_told_the_mean_loss_alone():
    calls = []
    carried(started(HARSH, 1, scheme=recording(calls), link={"baum_welch": False}), 0.4, 3)
    assert all(channel.is_independent for _, _, channel, _ in calls)
    assert calls[-1][2].loss == pytest.approx(HARSH.loss, abs=0.07)


def test_a_node_outlives_a_broken_scheme_and_says_so_once():
    chain = started(HARSH, 1, scheme=Scheme("mine", lambda *_: 1 / 0))
    assert carried(chain, 0.3, 3).loss() == 0
    (line,) = [line for line in chain.line[0].log if "scheme" in line]
    assert "mine made no valid plan" in line
    assert "ZeroDivisionError" in line
    assert chain.line[0].status().refused_plans > 10


def test_a_batch_that_a_scheme_passes_over_is_offered_to_it_again():
    only_the_last = Scheme("mine", lambda ranks, packets, *_: [len(ranks) - 1] * packets)
    assert carried(started(MILD, 1, scheme=only_the_last, batch_size=4, block_size=4), 0.3, 3).loss() == 0


def test_a_member_plans_the_tunnels_that_it_passes_on_by_its_own_scheme():
    tunnels = {
        "a": {TUNNEL: TunnelConfig(to=("c",), starts=True)},
        "c": {TUNNEL: TunnelConfig(ending=Ending())},
    }
    graph, calls = Graph(dict.fromkeys(["ab", "bc"], WireModel(HARSH, RATE, 0.005)), tunnels=tunnels), []
    graph.start()
    Traffic(graph, graph.hosts["a"], graph.hosts["c"]).offer(100, 1200, 6)
    graph.run(4)
    relay = graph.hosts["b"]
    relay.reconfigure(replace(relay.config, transit=TunnelConfig(scheme=recording(calls))))
    graph.run(2)
    assert calls


@pytest.mark.parametrize("rate", ["capped", "found"])
def test_exact_pacing_sends_one_packet_in_each_slot_of_a_busy_node(rate):
    link = {"pacing": "exact"} | ({"rate": None} if rate == "found" else {})
    chain, moments = started(MILD, 1, rate=1_250_000, link=link), []
    traffic = offer(chain, 0.7, 2)
    chain.run(1.5)
    chain.forward[0].tap = lambda _: moments.append(chain.now)
    chain.run(0.5)
    assert chain.line[0].node.ticking
    slot = 1500 / link_of(chain.line[0], "n1").rate
    least_gap = min(later - earlier for earlier, later in pairwise(moments))
    assert least_gap > (0.99 if rate == "capped" else 0.5) * slot
    chain.run(1)
    assert traffic.loss(since=1.5) == 0
