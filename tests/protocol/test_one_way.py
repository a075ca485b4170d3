"""A one-way link cannot challenge its sender, and yet refuses a recording."""

from dataclasses import replace

import pytest

from bncd.lab.chain import TUNNEL, Chain
from bncd.lab.wire import WireModel
from bncd.protocol.config import Rate, Route
from bncd.protocol.state import MAX_MARKS, Mark, State
from bncd.protocol.wire.packets import Kind
from tests.protocol.keylog import kind_of
from tests.protocol.rig import (
    CLEAN,
    HARSH,
    LINK,
    RATE,
    assert_intact,
    carried,
    change_links,
    logged,
    offer,
    record,
    started,
    without,
)
from tests.protocol.secrecy import secrecy

ONE_WAY = {"feedback": False}


def play(chain, recording, sender="n0"):
    for packet in list(recording):
        chain.line[1].receive(packet, Route((sender, chain.line[0].port)))
        chain.run(0.001)
    chain.run(2)


def test_it_has_no_forward_secrecy_and_says_so():
    chain = started(hops=1, link=ONE_WAY)
    assert carried(chain, 0.1, 0.5).loss() == 0
    assert secrecy(chain) == [False, False]


@pytest.mark.parametrize("sender", ["has gone", "runs on", "has restarted"])
@pytest.mark.parametrize("pause", [0, 50])
@pytest.mark.parametrize("restarts", [False, True])
def test_a_recording_delivers_nothing(sender, pause, restarts):
    chain = started(hops=1, link=ONE_WAY, latency=10)
    source, destination = chain.line
    recording = record(chain.forward[0])
    traffic = offer(chain, 0.05, 1)
    chain.run(1.05)
    assert traffic.loss(until=1) == 0
    chain.forward[0].tap = None
    {"has gone": source.kill, "runs on": list, "has restarted": source.start}[sender]()
    chain.run(pause)
    if restarts:
        destination.start()
    chain.run(0.01)
    counted = sum(link.counters.packets_in for link in destination.status().links)
    play(chain, recording, "elsewhere")
    assert_intact(traffic)
    assert all("elsewhere" not in link.address for link in destination.status().links)
    if sender == "has gone":
        assert sum(link.counters.packets_in for link in destination.status().links) == counted


def test_without_its_state_a_receiver_would_take_the_recording():
    chain = started(hops=1, link=ONE_WAY)
    recording = record(chain.forward[0])
    carried(chain, 0.05, 0.3)
    chain.line[0].kill()
    chain.line[1].state = State(b"forgetful"[:8])
    chain.line[1].start()
    play(chain, recording)
    assert chain.line[1].status().links[0].counters.packets_in > 10


def test_offers_that_the_receiver_never_saw_do_not_let_the_data_in_again():
    chain = started(hops=1, link=ONE_WAY)
    recording = record(chain.forward[0])
    traffic = offer(chain, 0.05, 1.5)
    chain.run(0.2)
    chain.forward[0].tamper = without(Kind.OFFER)
    chain.run(1.4)
    chain.line[0].kill()
    chain.line[1].start()
    play(chain, recording)
    assert (traffic.loss(), chain.line[1].status().links) == (0, [])


@pytest.mark.parametrize("end", [0, 1])
@pytest.mark.parametrize("seed", range(5))
def test_it_is_picked_up_within_a_second_of_a_restart_on_a_harsh_link(end, seed):
    chain = started(HARSH, 1, seed=seed, link=ONE_WAY | {"channel": HARSH})
    offer(chain, 0.1, 3)
    chain.run(1.5)
    chain.line[end].start()
    chain.run(1)
    [link] = chain.line[1].node._peers.links
    assert link.session.peer.node == chain.line[0].node._context.node_id


def test_a_sender_whose_state_was_put_back_is_named_in_the_log():
    chain = started(hops=1, link=ONE_WAY)
    source, destination = chain.line
    source.start()
    chain.run(1)
    source.state = replace(source.state, run=0)
    source.start()
    assert carried(chain, 0.02, 1).loss() == 1
    assert len(logged(destination, "state_dir was put back")) == 1


def test_a_sender_that_boots_twice_from_the_same_state_is_named_in_the_log():
    link, model = replace(LINK, feedback=False), WireModel(CLEAN, RATE, 0.005)
    first, second = Chain(model, 1, 1, link=link, now=86_400.0), Chain(model, 1, 2, link=link, now=20.0)
    first.start()
    assert carried(first, 0.01, 1).loss() == 0
    second.line[1].state = first.line[1].state
    second.start()
    second.run(1)
    assert logged(second.line[1], "its state_dir was put back")


@pytest.mark.parametrize("restarts", [False, True])
def test_data_that_came_in_one_burst_is_not_let_in_again_by_the_offers_within_it(restarts):
    chain = started(hops=1, link=ONE_WAY, latency=10)
    source, destination = chain.line
    chain.forward[0].down = True
    recording, traffic = record(chain.forward[0]), offer(chain, 0.05, 3)
    chain.run(3.2)
    source.kill()
    first_offer = next(packet for packet in recording if kind_of(packet))
    for packet in first_offer, *(packet for packet in recording if not kind_of(packet)):
        destination.receive(packet, Route(("n0", source.port)))
    chain.run(12)
    assert traffic.arrived
    if restarts:
        destination.start()
    else:
        chain.run(130)
    play(chain, recording)
    chain.run(12)
    assert_intact(traffic)


def test_copies_of_the_next_hops_offers_do_not_divert_it():
    chain = started(hops=2, link=ONE_WAY)
    recording = record(chain.forward[1])
    chain.run(2)
    for packet, sender in zip(filter(kind_of, recording), ("n1", "elsewhere"), strict=False):
        chain.line[0].receive(packet, Route((sender, chain.line[1].port)))
        chain.run(0.01)
    assert carried(chain, 0.05, 1).loss() == 0


def test_its_key_and_its_settings_change_under_traffic():
    chain = started(hops=1, link=ONE_WAY)
    traffic, [old], new = offer(chain, 0.1, 3), chain.line[0].config.inbound_link.keys, b"n" * 32
    for keys in (old, new), (new, old), (new,):
        for host in reversed(chain.line):
            chain.run(0.3)
            change_links(host, keys=keys)
    change_links(chain.line[0], keepalive=7)
    chain.run(4)
    assert_intact(traffic)
    assert traffic.loss() == 0
    assert chain.line[1].node.link_addresses(chain.now)[0].config.keepalive == 7


def test_offers_take_little_of_a_slow_link():
    chain = started(hops=1, rate=12_500, link=ONE_WAY | {"rate": Rate(12_500)})
    recording = record(chain.forward[0])
    for _ in range(200):
        chain.line[0].submit(TUNNEL, bytes(100))
        chain.run(0.05)
    assert sum(len(packet) for packet in recording if kind_of(packet)) < 0.055 * 12_500 * 10


def test_the_marks_are_bounded_and_the_least_recent_goes():
    state = State(bytes(8))
    for number in [*range(MAX_MARKS), 0, MAX_MARKS]:
        state.put(number.to_bytes(8), Mark(1, 0))
    assert len(state.marks) == MAX_MARKS
    assert [state.is_new(number.to_bytes(8), Mark(1, 0)) for number in (0, 1)] == [False, True]
