"""Nobody without the key can make a link give up its forward secrecy."""

from dataclasses import replace
from functools import partial

import pytest

from bncd.lab.chain import KEY, TUNNEL
from bncd.protocol import wire
from bncd.protocol.config import Route
from bncd.protocol.session.sealing import Sealer
from tests.protocol import keylog
from tests.protocol.rig import (
    LINK,
    MILD,
    carried,
    change_links,
    drops,
    frames_of,
    link_of,
    logged,
    offer,
    record,
    started,
    without,
)
from tests.protocol.secrecy import (
    TELLS_NOTHING,
    read_with_the_key_file,
    secrecy,
    unstarted,
)


@pytest.mark.parametrize("lost", ["all that comes back", wire.HELLO, wire.CHALLENGE])
def test_no_loss_makes_a_link_fall_back(lost):
    chain = unstarted()
    chain.back[0].tamper = without(lost) if isinstance(lost, int) else lambda _: []
    recording = record(chain.forward[0])
    chain.start()
    assert carried(chain, 0.005, 20).loss() == 1
    assert read_with_the_key_file(recording) <= TELLS_NOTHING
    assert link_of(chain.line[0], "n1").forward_secrecy is None
    assert link_of(chain.line[0], "n1").queue_packets < 50
    chain.back[0].tamper = None
    chain.run(1)
    assert carried(chain, 0.05, 1).loss() == 0


def with_feedback_off_at_the_source():
    chain = unstarted()
    change_links(chain.line[0], feedback=False)
    return chain


@pytest.mark.parametrize("also_restarts", [False, True])
def test_hellos_from_when_feedback_was_off_cannot_end_it(also_restarts):
    """They were held back from the source, and are played while the peer is cut off."""
    chain = unstarted()
    source, destination = chain.line
    destination.reconfigure(replace(destination.config, peers={"n0": LINK}))  # so that it keeps saying hello
    change_links(destination, feedback=False)
    held = []

    def pass_one_and_hold_the_rest(packet):
        if source.status().links[0].forward_secrecy is None:
            return [(0, packet)]
        held.append(packet)
        return []

    chain.back[0].tamper = pass_one_and_hold_the_rest
    chain.start()
    chain.run(1)
    assert secrecy(chain)[0] is False
    assert any(wire.HELLO in dict(frames_of(packet)) for packet in held)

    chain.back[0].tamper = None
    destination.kill()
    change_links(destination, feedback=True)
    destination.start()
    chain.run(1)
    assert secrecy(chain) == [True, True]
    chain.back[0].down = True
    recording = record(chain.forward[0])
    if also_restarts:
        source.start()
    offer(chain, 0.02, 5)
    chain.run(3)
    for packet in held:
        source.receive(packet, Route(("n1", destination.port)))
    chain.run(2)
    assert read_with_the_key_file(recording) <= TELLS_NOTHING


def with_a_decoy(chain):
    """Someone on the path shows the source's packets to a node without it, and passes off its answers."""
    source, destination = chain.line
    decoy = chain.add_host("decoy", destination.config)
    change_links(decoy, feedback=False)
    chain.connect("n0", "decoy", chain.forward[0].model)

    def hand_on(packet, host, route):
        chain.at(chain.now + 0.001, partial(host.receive, packet, route))

    chain.forward[0].tap = partial(hand_on, host=decoy, route=Route(("n0", source.port)))
    chain.ways["decoy", "n0"].tap = partial(hand_on, host=source, route=Route(("n1", destination.port)))
    chain.ways["decoy", "n0"].down = True
    decoy.start()


def passing_into(recording):
    return lambda packet: recording.append(packet) or [(0, packet)]


@pytest.mark.parametrize("seed", range(3))
def test_another_node_with_the_key_cannot_take_it_from_a_link_whose_peer_is_heard(seed):
    chain, recording = started(MILD, hops=1, seed=seed), []
    with_a_decoy(chain)
    chain.forward[0].tamper = passing_into(recording)
    traffic = offer(chain, 0.05, 4)
    chain.run(1)
    chain.line[1].start()  # so that the source says hello, which the decoy can answer
    chain.run(5)
    assert read_with_the_key_file(recording) <= TELLS_NOTHING
    assert traffic.loss(since=3) == 0


@pytest.mark.parametrize("seed", range(3))
def test_a_link_that_was_diverted_to_such_a_node_has_it_again_once_its_peer_is_heard(seed):
    chain, recording = started(MILD, hops=1, seed=seed), []
    with_a_decoy(chain)
    chain.back[0].down = True
    chain.line[0].start()
    offer(chain, 0.02, 4)
    chain.run(4)
    assert secrecy(chain)[0] is False
    assert logged(chain.line[0], "only one end has feedback")
    chain.back[0].down = False
    chain.run(3)
    chain.forward[0].tamper = passing_into(recording)
    assert carried(chain, 0.05, 2).loss() == 0
    assert read_with_the_key_file(recording) <= TELLS_NOTHING


@pytest.mark.parametrize("end", [0, 1])
def test_require_refuses_a_peer_without_it_and_says_why(end):
    chain = unstarted()
    strict, other = chain.line[end], chain.line[1 - end]
    change_links(strict, forward_secrecy="require")
    change_links(other, feedback=False)
    recording = record((chain.forward, chain.back)[end][0])
    chain.start()
    assert carried(chain, 0.01, 6).loss() == 1
    assert read_with_the_key_file(recording) <= TELLS_NOTHING
    assert not any(link.up for link in strict.status().links)
    assert drops(strict)["no_forward_secrecy"] > 0
    assert len(logged(strict, "has feedback off")) == 1
    assert not logged(strict, "answers no challenge")


@pytest.mark.parametrize(("build", "loss"), [(unstarted, 0), (with_feedback_off_at_the_source, 1)])
def test_require_takes_effect_on_a_reload(build, loss):
    chain = build()
    chain.start()
    chain.run(0.5)
    assert carried(chain, 0.02, 0.5).loss() == 0
    change_links(chain.line[1], forward_secrecy="require")
    assert carried(chain, 0.02, 0.5).loss() == loss


def test_data_under_the_shared_key_is_refused_once_a_link_has_ephemeral_ones():
    chain = started(hops=1)
    destination, seen = chain.line[1], record(chain.forward[0])
    chain.forward[0].tamper = without(wire.DATA)
    destination.on_delivery = pytest.fail
    chain.line[0].submit(TUNNEL, b"only under the ephemeral key")
    chain.run(0.01)
    packet = next(packet for packet in seen if wire.DATA in dict(frames_of(packet)))
    thief = Sealer(KEY, lambda _: packet[2:10], int.from_bytes(packet[10:14]))
    destination.receive(thief.seal([keylog.opened(packet)])[0], Route(("n0", destination.port)))
    assert drops(destination)["no_forward_secrecy"] == 1
