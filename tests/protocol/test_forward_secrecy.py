"""A link's handshake and keys, as met by someone who records, replays, drops and delays packets."""

from functools import partial
from statistics import median

import pytest

from bncd.lab.chain import KEY, TUNNEL, Chain
from bncd.lab.wire import WireModel
from bncd.protocol import noise
from bncd.protocol.config import LinkConfig, Route
from bncd.protocol.session import two_way
from bncd.protocol.wire.packets import Kind
from tests.protocol import keylog
from tests.protocol.keylog import kind_of
from tests.protocol.rig import (
    CLEAN,
    HARSH,
    MILD,
    RATE,
    assert_intact,
    carried,
    change_links,
    drops,
    link_of,
    offer,
    record,
    started,
    without,
)
from tests.protocol.secrecy import data_in, keys_in, secrecy, unstarted


@pytest.fixture
def hurried(monkeypatch):
    """Keys are renewed after two seconds, and expire after five."""
    for name, value in {"RENEW_AFTER": 2, "RENEW_KEEPALIVES": 0, "GRACE": 3}.items():
        monkeypatch.setattr(two_way, name, value)


@pytest.fixture
def agreements(monkeypatch):
    """Gains an item for each Diffie-Hellman."""
    calls, agree = [], noise._agree
    monkeypatch.setattr(noise, "_agree", lambda *keys: calls.append(1) or agree(*keys))
    return calls


def opens(host, packet):
    """Whether the host still holds this recorded packet's key: it then knows the packet for a replay."""
    before = drops(host).get("replay", 0)
    host.receive(packet, Route(("elsewhere", 1)))
    host.poll()
    return drops(host).get("replay", 0) > before


@pytest.mark.parametrize("delay", [0.005, 0.1])
def test_the_first_datagrams_wait_for_the_keys(delay):
    chain = unstarted(MILD, delay=delay)
    recording = record(chain.forward[0])
    chain.line[1].start()
    chain.run(1)  # a destination delivers nothing that may be older than itself
    chain.line[0].start()
    assert carried(chain, 0.1, 1, echo=True).loss() == 0
    assert secrecy(chain) == [True, True]
    assert list(dict.fromkeys(map(kind_of, recording)))[:3] == [Kind.KNOCK, Kind.INITIATION, None]


def test_a_burst_of_loss_does_not_cost_a_long_link_a_round_trip_for_each_packet():
    for seed in range(20):
        chain = unstarted(MILD, seed, delay=0.1)
        chain.start()
        chain.run(1.3)
        assert secrecy(chain)[0]


@pytest.mark.parametrize("lateness", [0, 2])
def test_it_comes_up_within_two_seconds_where_45_percent_are_lost_each_way(lateness):
    for seed in range(40):
        chain = unstarted(HARSH, seed)
        chain.line[0].start()
        chain.run(lateness)
        chain.line[1].start()
        chain.run(2)
        assert secrecy(chain) == [True, True]


@pytest.mark.parametrize("lateness", [0, 1, 3])
def test_it_does_not_flood_ten_kilobits(lateness):
    chain = Chain(WireModel(CLEAN, 1250, 0.005, queue_packets=50), 1, 1, link=LinkConfig((KEY,)))
    recording = record(chain.forward[0])
    chain.line[0].start()
    chain.run(lateness)
    chain.line[1].start()
    chain.run(3)
    assert secrecy(chain) == [True, True]
    assert chain.forward[0].overflows == 0
    assert sum(len(packet) + 28 for packet in recording if kind_of(packet)) < 1250 * (lateness + 2)


def test_a_peer_that_restarts_under_load_is_found_within_a_third_of_a_second():
    chain = started(hops=1)
    traffic = offer(chain, 0.3, 3)
    chain.run(1)
    chain.line[1].start()
    chain.run(0.3)
    assert secrecy(chain) == [True, True]
    chain.run(3)
    assert traffic.loss(since=1.8) == 0


def test_keys_are_renewed_every_two_minutes_and_the_old_ones_forgotten():
    chain = started(hops=1, link={"keepalive": 4})
    recording = record(chain.forward[0])
    chain.run(115)
    first = data_in(recording)[-1]
    assert opens(chain.line[1], first)
    chain.run(70)
    assert not opens(chain.line[1], first)
    chain.run(60)
    assert len(keys_in(recording)) == 3
    assert [kind for kind in map(kind_of, recording) if kind] == [Kind.KNOCK, Kind.INITIATION] * 2


@pytest.mark.usefixtures("hurried")
@pytest.mark.parametrize("channel", [CLEAN, HARSH])
@pytest.mark.many_cases
def test_renewals_under_load_lose_nothing_and_keep_what_the_link_has_learnt(channel):
    """A harsh link loses a block now and then with no renewal at all, so the median counts."""
    assert median(loss_under_renewals(channel, seed) for seed in range(1, 6)) == 0


def loss_under_renewals(channel, seed):
    chain = started(channel, 1, seed=seed, delay=0.02, link={"rate": None})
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
    assert min(rates) > 0.5 * RATE
    assert len(keys_in(recording)) >= 4
    assert "unknown_session" not in drops(chain.line[1])
    return traffic.loss()


@pytest.mark.usefixtures("hurried")
@pytest.mark.parametrize("lost", [Kind.KNOCK, Kind.COOKIE, Kind.INITIATION, Kind.RESPONSE])
def test_keys_expire_if_every_renewal_is_dropped(lost):
    chain = started(hops=1)
    chain.forward[0].tamper = chain.back[0].tamper = without(lost)
    recording = record(chain.forward[0])
    traffic = carried(chain, 0.02, 7)
    assert (traffic.loss(until=4.5), traffic.loss(since=5.2)) == (0, 1)
    assert len(keys_in(recording)) == 1
    assert not opens(chain.line[1], data_in(recording)[0])
    chain.forward[0].tamper = chain.back[0].tamper = None
    chain.run(1.5)
    assert carried(chain, 0.02, 0.3).loss() == 0


@pytest.mark.parametrize("held", [Kind.INITIATION, Kind.RESPONSE])
def test_a_handshake_that_is_held_back_expires(held):
    chain = unstarted()
    way, receiver = (chain.forward[0], 1) if held is Kind.INITIATION else (chain.back[0], 0)
    way.tamper = without(held)
    recording = record(way)
    chain.start()
    chain.run(0.1)
    first = next(packet for packet in recording if kind_of(packet) is held)
    chain.run(31)
    chain.line[receiver].receive(first, Route((f"n{1 - receiver}", chain.line[0].port)))
    chain.run(0.1)
    assert secrecy(chain) == [None, None]


def test_a_node_forgets_the_keys_of_a_peer_that_has_gone():
    chain = started(hops=1, link={"keepalive": 25})
    recording = record(chain.back[0])
    carried(chain, 0.02, 0.2)
    chain.line[1].kill()
    assert opens(chain.line[0], data_in(recording)[-1])
    chain.run(46)
    assert not chain.line[0].node._peers.indices.open


@pytest.mark.parametrize("direction", ["forward", "back"])
def test_a_link_returns_at_once_after_one_direction_was_down_until_its_keys_were_forgotten(direction):
    chain = started(hops=1)
    way = getattr(chain, direction)[0]
    way.down = True
    chain.run(50)
    way.down = False
    chain.run(3)
    assert link_of(chain.line[0], "n1").up
    assert carried(chain, 0.02, 0.3, echo=True).loss() == 0
    assert secrecy(chain) == [True, True]


@pytest.mark.parametrize("feedback", [True, False])
def test_one_packet_with_a_high_counter_does_not_kill_a_link(feedback):
    """Its sender has even the link's own key, which the shared key gives only on a one-way link."""
    chain = started(hops=1, link={"feedback": feedback})
    recording = record(chain.forward[0])
    traffic = offer(chain, 0.05, 6)
    chain.run(1)
    key, counter, frames = keylog.unsealed(data_in(recording)[-1])
    chain.line[1].receive(keylog.sealed(key, counter + 2**30, frames), Route(("n0", chain.line[0].port)))
    chain.run(7)
    assert drops(chain.line[1])["replay"] > 0
    assert (traffic.loss(since=4), traffic.duplicates) == (0, 0)


@pytest.mark.parametrize("origin", ["elsewhere", "its sender's address"])
@pytest.mark.parametrize("restarts", [False, True])
def test_a_flood_of_recorded_handshakes_costs_no_agreement_and_stops_no_link(agreements, origin, restarts):
    chain = unstarted()
    source, destination = chain.line
    recording = record(chain.forward[0])
    destination.start()
    for _ in range(60):
        source.start()
        chain.run(0.06)
    messages = [packet for packet in recording if kind_of(packet)]
    if restarts:
        destination.start()
    chain.run(2)
    agreements.clear()
    for number, packet in enumerate(messages * 10):
        route = Route(("elsewhere", number) if origin == "elsewhere" else ("n0", source.port))
        chain.at(chain.now + number / len(messages) / 5, partial(destination.receive, packet, route))
    assert carried(chain, 0.1, 2).loss() == 0
    assert agreements == []
    assert len(destination.status().links) == 1


def test_a_peer_with_the_key_gets_few_agreements_however_often_it_calls(agreements):
    chain = started(hops=1, delay=0.0005)
    agreements.clear()
    for _ in range(300):
        chain.line[0].start()
        chain.run(1 / 300)
    assert 10 < len(agreements) <= 2 * 21
    assert carried(chain, 0.05, 1).loss() == 0


@pytest.mark.parametrize("saver", [0, 1])
@pytest.mark.parametrize("when", ["at the start", "by a reload"])
def test_what_one_end_sets_to_save_data_holds_for_both(saver, when):
    chain = unstarted()
    if when == "by a reload":
        chain.start()
        chain.run(1)
    change_links(chain.line[saver], metered=True, keepalive=20, mtu=900)
    if when == "at the start":
        chain.start()
    chain.line[0].submit(TUNNEL, b"one")
    chain.run(10)
    for host in chain.line:
        [way] = host.node.link_addresses(chain.now)
        assert (way.config.metered, way.config.keepalive, way.config.mtu) == (True, 20, 900)
    recordings = [record(way) for way in chain.ways.values()]
    chain.run(60)
    assert all(len(each) < 20 for each in recordings)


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
    assert all(data_in(each) for each in recordings)
    assert all(host.status().links[0].silent_seconds < 3 for host in chain.line)
    least_mtu = min(host.config.inbound_link.mtu for host in chain.line)
    assert [way.config.mtu for host in chain.line for way in host.node.link_addresses(chain.now)] == [
        least_mtu
    ] * 2
