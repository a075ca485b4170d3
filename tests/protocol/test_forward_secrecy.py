"""A link's ephemeral keys, as met by someone who records, replays, drops and delays packets."""

from functools import partial

import pytest

from bncd.protocol import wire
from bncd.protocol.config import Route
from bncd.protocol.session import exchange, noise
from tests.protocol import keylog
from tests.protocol.rig import (
    CLEAN,
    HARSH,
    MILD,
    RATE,
    assert_intact,
    carried,
    change_links,
    drops,
    frames_of,
    link_of,
    offer,
    record,
    started,
    without,
)
from tests.protocol.secrecy import TELLS_NOTHING, read_with_the_key_file, secrecy, unstarted


@pytest.fixture
def hurried(monkeypatch):
    """Keys are renewed every two seconds."""
    for name, seconds in {"RENEW_AFTER": 2, "RESPONDER_MARGIN": 1, "STEP_AFTER": 4}.items():
        monkeypatch.setattr(exchange, name, seconds)


def ephemeral_keys(recording):
    return list(dict.fromkeys(packet[:10] for packet in recording if packet[0] == wire.SECRET_VERSION))


def opens(host, packet):
    """Whether the host still holds this recorded packet's key: it then knows the packet for a replay."""
    before = drops(host).get("replay", 0)
    host.receive(packet, Route(("elsewhere", 1)))
    host.poll()
    return drops(host).get("replay", 0) > before


@pytest.mark.parametrize("delay", [0.005, 0.1])
def test_the_first_datagrams_wait_for_the_keys_and_a_stolen_key_file_opens_none(delay):
    chain = unstarted(MILD, delay=delay)
    recordings = [record(way) for way in chain.ways.values()]
    chain.line[1].start()
    chain.run(1)  # a destination delivers nothing that may be older than itself
    chain.line[0].start()
    assert carried(chain, 0.1, 1, echo=True).loss() == 0
    assert secrecy(chain) == [True, True]
    for recording in recordings:
        assert {wire.HELLO} <= read_with_the_key_file(recording) <= TELLS_NOTHING


def test_a_one_way_link_has_none_and_says_so():
    chain = started(hops=1, link={"feedback": False})
    recording = record(chain.forward[0])
    assert carried(chain, 0.1, 0.5).loss() == 0
    assert wire.DATA in read_with_the_key_file(recording)
    assert secrecy(chain) == [False, False]


@pytest.mark.parametrize("end", [0, 1])
def test_a_link_comes_up_with_feedback_off_at_one_end_only(end):
    chain = unstarted(MILD)
    change_links(chain.line[end], feedback=False)
    chain.start()
    assert carried(chain, 0.1, 1).loss() < 0.05
    assert secrecy(chain) == [False, False]


def test_a_link_returns_when_its_receiver_restarts_with_feedback_off():
    chain = started(hops=1)
    chain.line[1].kill()
    change_links(chain.line[1], feedback=False)
    chain.line[1].start()
    chain.run(6)
    assert carried(chain, 0.02, 0.5).loss() == 0


def test_it_comes_up_within_two_seconds_where_45_percent_are_lost_each_way():
    for seed in range(40):
        chain = unstarted(HARSH, seed)
        chain.start()
        chain.run(2)
        assert secrecy(chain) == [True, True]


def test_keys_are_renewed_every_two_minutes_and_the_old_ones_forgotten():
    chain = started(hops=1, link={"keepalive": 25})
    recording = record(chain.forward[0])
    chain.traffic().offer(0.1, 100, 235)
    chain.run(115)
    first = next(packet for packet in reversed(recording) if packet[0] == wire.SECRET_VERSION)
    assert opens(chain.line[1], first)
    chain.run(10)
    assert not opens(chain.line[1], first)
    chain.run(120)
    assert len(ephemeral_keys(recording)) == 3
    assert sum(wire.HELLO in dict(frames_of(packet)) for packet in recording) == 2


@pytest.mark.usefixtures("hurried")
def test_an_idle_link_only_steps_its_keys_until_it_carries_data():
    chain = started(hops=1)
    recording = record(chain.forward[0])
    chain.run(10)
    assert len(ephemeral_keys(recording)) == 3
    assert not any(wire.HELLO in dict(frames_of(packet)) for packet in recording)
    assert carried(chain, 0.02, 0.1).loss() == 0
    assert any(wire.HELLO in dict(frames_of(packet)) for packet in recording)


@pytest.mark.usefixtures("hurried")
@pytest.mark.parametrize("channel", [CLEAN, HARSH])
def test_renewals_under_load_lose_nothing_and_keep_what_the_link_has_learnt(channel):
    chain = started(channel, 1, delay=0.02, link={"rate": None})
    chain.forward[0].tamper = lambda packet: [(chain.rng.random() * 0.01, packet)]
    recording = record(chain.forward[0])
    traffic = offer(chain, 0.3, 7)
    chain.run(1.3)
    rates = []
    for _ in range(50):
        chain.run(0.1)
        link = link_of(chain.line[0], "n1")
        assert link.forward_secrecy
        assert link.round_trip_seconds > 0.03
        rates.append(link.rate)
    chain.run(2)
    assert_intact(traffic)
    assert traffic.loss() == 0
    assert min(rates) > 0.5 * RATE
    assert len(ephemeral_keys(recording)) >= 4
    assert len({prefix[2:] for prefix in ephemeral_keys(recording)}) == 1
    assert "unknown_session" not in drops(chain.line[1])


@pytest.mark.usefixtures("hurried")
def test_dropping_every_hello_neither_stops_the_link_nor_keeps_a_key_alive():
    chain = started(hops=1)
    chain.forward[0].tamper = chain.back[0].tamper = without(wire.HELLO)
    recording = record(chain.forward[0])
    assert carried(chain, 0.02, 8).loss() == 0
    first, second, _ = ephemeral_keys(recording)
    assert keylog.SECRETS[second] == noise.rekey(keylog.SECRETS[first])
    assert not opens(chain.line[1], next(packet for packet in recording if packet.startswith(first)))


def test_a_node_forgets_the_keys_of_a_peer_that_has_gone():
    chain = started(hops=1, link={"keepalive": 25})
    source, destination = chain.line
    recording = record(chain.back[0])
    carried(chain, 0.02, 0.2)
    destination.kill()
    chain.run(185)
    assert source.node._peers.links[0].session.keys.cipher(ephemeral_keys(recording)[-1]) is None


@pytest.mark.parametrize("direction", ["forward", "back"])
def test_a_link_returns_at_once_after_one_direction_was_down_until_its_session_was_forgotten(direction):
    chain = started(hops=1)
    way = getattr(chain, direction)[0]
    way.down = True
    chain.run(50)
    way.down = False
    chain.run(3)
    assert link_of(chain.line[0], "n1").up
    assert carried(chain, 0.02, 0.3, echo=True).loss() == 0
    assert secrecy(chain) == [True, True]


@pytest.fixture
def agreements(monkeypatch):
    """Gains an item for each Diffie-Hellman."""
    calls, agree = [], noise._agree
    monkeypatch.setattr(noise, "_agree", lambda *keys: calls.append(1) or agree(*keys))
    return calls


def test_a_flood_of_recorded_handshakes_costs_no_agreement_and_stops_no_link(hurried, agreements):
    chain = unstarted()
    source, destination = chain.line
    recording = record(chain.forward[0])
    destination.start()
    for _ in range(300):
        source.start()
        chain.run(0.012)
    chain.run(0.5)
    hellos = [packet for packet in recording if wire.HELLO in dict(frames_of(packet))]
    destination.start()
    chain.run(1.5)
    agreements.clear()
    for number, packet in enumerate(hellos * 4):
        route = Route(("elsewhere", number))
        chain.at(chain.now + number / len(hellos), partial(destination.receive, packet, route))
    assert carried(chain, 0.1, 4).loss() == 0
    assert len(agreements) in (4, 6)  # the link's own renewals, at both of its ends
    assert len(destination.status().links) == 1


def test_a_peer_with_the_key_gets_few_agreements_however_often_it_asks(agreements):
    chain = started(hops=1)
    asker = chain.line[0].node._peers.links[0].handshake
    agreements.clear()
    for _ in range(500):
        asker.exchange.start(asker.sealer, asker._features, chain.now)
        hello = asker.hello(chain.line[0].config.inbound_link, 0, chain.now)
        chain.line[1].receive(asker.sealer.seal([hello], static=True)[0], Route(("n0", chain.line[0].port)))
        chain.run(0.002)
    assert 10 < len(agreements) <= 2 * (1 + 1 / exchange.WORK_INTERVAL)
    assert carried(chain, 0.05, 1).loss() == 0


@pytest.mark.parametrize("seed", range(30))
def test_the_two_ends_agree_after_restarts_and_reloads_amid_loss_and_stragglers(seed):
    chain = unstarted((CLEAN, HARSH)[seed % 2], seed, delay=(0.002, 0.05, 0.15)[seed % 3])
    rng = chain.rng
    for way in chain.ways.values():
        way.tamper = lambda packet: [(rng.choice([0, 0, 0, 0.1, 2]) * rng.random(), packet)]
    chain.start()
    for _ in range(rng.randrange(6)):
        chain.run(rng.random() ** 2)
        host = rng.choice(chain.line)
        rng.choice([host.start, partial(change_links, host, mtu=rng.randrange(1000, 1400))])()
    chain.run(8)
    recordings = [record(way) for way in chain.ways.values()]
    chain.run(4)
    assert secrecy(chain) == [True, True]
    assert not [packet for each in recordings for packet in each if wire.HELLO in dict(frames_of(packet))]
    assert all(ephemeral_keys(each) for each in recordings)
    assert all(host.status().links[0].silent_seconds < 3 for host in chain.line)
