"""What experiments need of a node: its links' losses, and schemes on equal terms."""

import pytest

from bncd.lab.replay import LossTrace
from tests.protocol.rig import carried, offer, started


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
