"""Nobody without the key can make a link give up its forward secrecy, or turn it to another node."""

from functools import partial

import pytest

from bncd.protocol.config import Route
from bncd.protocol.state import State
from bncd.protocol.wire.packets import Kind
from tests.protocol.keylog import kind_of
from tests.protocol.rig import (
    HARSH,
    MILD,
    carried,
    change_links,
    drops,
    link_of,
    logged,
    offer,
    record,
    started,
    without,
)
from tests.protocol.secrecy import secrecy, unstarted

SAYS_NOTHING = {Kind.KNOCK, Kind.INITIATION, Kind.MISMATCH}


@pytest.mark.parametrize("lost", [Kind.COOKIE, Kind.RESPONSE])
def test_no_loss_makes_a_link_fall_back(lost):
    chain = unstarted()
    chain.back[0].tamper = without(lost)
    recording = record(chain.forward[0])
    chain.start()
    assert carried(chain, 0.005, 20).loss() == 1
    assert set(map(kind_of, recording)) <= SAYS_NOTHING
    assert link_of(chain.line[0], "n1").forward_secrecy is None
    assert link_of(chain.line[0], "n1").queue_packets < 50
    assert bool(logged(chain.line[1], "answers no challenge")) == (lost is Kind.COOKIE)
    chain.back[0].tamper = None
    chain.run(2)
    assert carried(chain, 0.05, 1).loss() == 0


@pytest.mark.parametrize("one_way_end", [0, 1])
@pytest.mark.parametrize("when", ["at the start", "by a reload"])
def test_ends_that_differ_in_feedback_carry_nothing_and_both_say_why(one_way_end, when):
    chain = unstarted()
    one_way, two_way = chain.line[one_way_end], chain.line[1 - one_way_end]
    if when == "by a reload":
        chain.start()
        chain.run(1)
    change_links(one_way, feedback=False)
    if when == "at the start":
        chain.start()
    assert carried(chain, 0.01, 6).loss() == 1
    assert drops(two_way)["no_forward_secrecy"] > 0
    assert len(logged(two_way, "has feedback off, and this end has it on")) == 1
    assert len(logged(one_way, "has feedback on, and this end has it off")) == 1

    change_links(two_way, feedback=False)
    chain.run(0.1)
    assert carried(chain, 0.02, 0.5).loss() == 0
    assert secrecy(chain) == [False, False]
    for host in chain.line:
        change_links(host, feedback=True)
    assert carried(chain, 0.02, 0.5).loss() == 0
    assert secrecy(chain) == [True, True]


def with_a_decoy(chain, **changes):
    """Someone on the path shows the source's packets to another node, and passes off its answers first."""
    source, destination = chain.line
    decoy = chain.add_host("decoy", destination.config)
    change_links(decoy, **changes)
    decoy.on_delivery = pytest.fail
    chain.connect("n0", "decoy", chain.forward[0].model)

    def hand_on(packet, host, route):
        chain.at(chain.now + 0.001, partial(host.receive, packet, route))

    chain.forward[0].tap = partial(hand_on, host=decoy, route=Route(("n0", source.port)))
    chain.ways["decoy", "n0"].tap = partial(hand_on, host=source, route=Route(("n1", destination.port)))
    chain.ways["decoy", "n0"].down = True
    decoy.start()
    return decoy


@pytest.mark.parametrize("channel", [MILD, HARSH])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.many_cases
def test_a_link_stays_with_its_node_through_a_renewal_an_outage_and_a_restart(channel, seed):
    chain = started(channel, hops=1, seed=seed)
    source, destination = chain.line
    chain.run(1.5)
    decoy = with_a_decoy(chain)
    traffic = offer(chain, 0.05, 8)
    chain.run(1)
    change_links(source, mtu=1300)
    chain.run(1)
    chain.back[0].down = True
    chain.run(1)
    chain.back[0].down = False
    chain.run(1)
    destination.start()
    chain.run(6)
    assert traffic.loss(since=8) == 0
    assert decoy.status().links == []


def test_a_node_with_feedback_off_gets_nothing_of_a_link_whose_peer_is_silenced():
    chain = started(hops=1)
    with_a_decoy(chain, feedback=False)
    chain.back[0].down = True
    chain.line[0].start()
    offer(chain, 0.02, 8)
    chain.run(8)
    assert secrecy(chain)[0] is None
    chain.back[0].down = False
    chain.run(1)
    assert carried(chain, 0.05, 1).loss() == 0


@pytest.mark.parametrize("end", [0, 1])
def test_a_node_that_has_lost_its_state_gets_the_link_within_three_seconds(end):
    chain = started(hops=1)
    traffic = offer(chain, 0.05, 5)
    chain.run(0.5)
    chain.line[end].state = State(b"stranger")
    chain.line[end].start()
    chain.run(6)
    assert traffic.loss(since=4) == 0
