"""A link's ephemeral keys, as met by someone who records, replays, drops and delays packets."""

from contextlib import suppress
from functools import partial

import pytest
from cryptography.exceptions import InvalidTag

from bncd.lab.chain import KEY, TUNNEL, Chain
from bncd.lab.wire import WireModel
from bncd.protocol import wire
from bncd.protocol.config import Route
from bncd.protocol.session import exchange, noise
from bncd.protocol.session.sealing import Sealer, session_cipher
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
    logged,
    offer,
    record,
    started,
    without,
)

TELLS_NOTHING = {wire.HELLO, wire.CHALLENGE, wire.PING, wire.REPORT}


@pytest.fixture
def hurried(monkeypatch):
    """Keys are renewed every two seconds."""
    for name, seconds in {"RENEW_AFTER": 2, "RESPONDER_MARGIN": 1, "STEP_AFTER": 4}.items():
        monkeypatch.setattr(exchange, name, seconds)


def unstarted(channel=CLEAN, seed=1, delay=0.005):
    return Chain(WireModel(channel, RATE, delay), 1, seed)


def read_with_the_key_file(recording):
    """The kinds of frame that a thief gets, who tries the shared key on each packet in either version."""
    kinds = set()
    for packet in recording:
        for prefix in packet[:10], recording[0][:2] + packet[2:10]:
            with suppress(InvalidTag):
                frames = session_cipher(KEY, prefix).decrypt(packet[2:14], packet[14:], None)
                kinds |= {kind for kind, _ in wire.split_frames(frames)}
    return kinds


def ephemeral_keys(recording):
    return list(dict.fromkeys(packet[:10] for packet in recording if packet[0] == wire.SECRET_VERSION))


def opens(host, packet):
    """Whether the host still holds this recorded packet's key: it then knows the packet for a replay."""
    before = drops(host).get("replay", 0)
    host.receive(packet, Route(("elsewhere", 1)))
    host.poll()
    return drops(host).get("replay", 0) > before


def as_the_first_release(packet):
    """A `tamper` by which the sender seems to know nothing of ephemeral keys."""

    def shorten(frames):
        return wire.frame(wire.HELLO, frames[3:32]) if frames[0] == wire.HELLO else frames

    return [(0, keylog.rewritten(packet, shorten))]


def secrecy(chain):
    return [host.status().links[0].forward_secrecy for host in chain.line]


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


def with_an_earlier_release():
    chain = unstarted()
    chain.forward[0].tamper = chain.back[0].tamper = as_the_first_release
    return chain


def test_an_earlier_release_gets_version_1_and_the_log_says_so():
    chain = with_an_earlier_release()
    recording = record(chain.forward[0])
    chain.start()
    assert carried(chain, 0.1, 1, echo=True).loss() == 0
    assert {packet[0] for packet in recording} == {1}
    assert secrecy(chain) == [False, False]
    assert len(logged(chain.line[0], "no forward secrecy")) == 1


@pytest.mark.parametrize("also_restarts", [False, True])
def test_hellos_from_before_an_upgrade_cannot_undo_it(also_restarts):
    """They were held back from the source, and are played while the peer is cut off."""
    chain = with_an_earlier_release()
    source, destination = chain.line
    held = []

    def pass_one_and_hold_the_rest(packet):
        [(_, packet)] = as_the_first_release(packet)
        kind = frames_of(packet)[0][0]
        if kind == wire.CHALLENGE or (
            kind == wire.HELLO and source.status().links[0].forward_secrecy is None
        ):
            return [(0, packet)]
        held.append(packet)
        return []

    chain.back[0].tamper = pass_one_and_hold_the_rest
    chain.forward[0].tamper = lambda packet: (
        as_the_first_release(packet) if without(wire.REPORT)(packet) else []
    )
    chain.start()
    chain.run(1)
    assert secrecy(chain)[0] is False
    assert any(wire.HELLO in dict(frames_of(packet)) for packet in held)

    chain.forward[0].tamper = chain.back[0].tamper = None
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


def with_a_decoy(chain, kind):
    """Someone on the path shows the source's packets to a node without it, and passes off its answers."""
    source, destination = chain.line
    decoy = chain.add_host("decoy", destination.config)
    change_links(decoy, feedback=kind == "an earlier release")
    chain.connect("n0", "decoy", chain.forward[0].model)
    disguise = as_the_first_release if kind == "an earlier release" else lambda packet: [(0, packet)]

    def hand_on(packet, host, route):
        for _, copy in disguise(packet):
            chain.at(chain.now + 0.001, partial(host.receive, copy, route))

    chain.forward[0].tap = partial(hand_on, host=decoy, route=Route(("n0", source.port)))
    chain.ways["decoy", "n0"].tap = partial(hand_on, host=source, route=Route(("n1", destination.port)))
    chain.ways["decoy", "n0"].down = True
    decoy.start()


def passing_into(recording):
    return lambda packet: recording.append(packet) or [(0, packet)]


@pytest.mark.parametrize("kind", ["an earlier release", "feedback off"])
@pytest.mark.parametrize("seed", range(3))
def test_another_node_with_the_key_cannot_take_it_from_a_link_whose_peer_is_heard(kind, seed):
    chain, recording = started(MILD, hops=1, seed=seed), []
    with_a_decoy(chain, kind)
    chain.forward[0].tamper = passing_into(recording)
    traffic = offer(chain, 0.05, 4)
    chain.run(1)
    chain.line[1].start()  # so that the source says hello, which the decoy can answer
    chain.run(5)
    assert read_with_the_key_file(recording) <= TELLS_NOTHING
    assert traffic.loss(since=3) == 0


@pytest.mark.parametrize("kind", ["an earlier release", "feedback off"])
@pytest.mark.parametrize("seed", range(3))
def test_a_link_that_was_diverted_to_such_a_node_has_it_again_once_its_peer_is_heard(kind, seed):
    chain, recording = started(MILD, hops=1, seed=seed), []
    with_a_decoy(chain, kind)
    chain.back[0].down = True
    chain.line[0].start()
    offer(chain, 0.02, 4)
    chain.run(4)
    assert secrecy(chain)[0] is False
    assert logged(chain.line[0], "no forward secrecy") or logged(chain.line[0], "only one end has feedback")
    chain.back[0].down = False
    chain.run(3)
    chain.forward[0].tamper = passing_into(recording)
    assert carried(chain, 0.05, 2).loss() == 0
    assert read_with_the_key_file(recording) <= TELLS_NOTHING


def test_a_peer_that_goes_back_to_an_earlier_release_is_soon_served_again():
    chain = started(hops=1)
    chain.forward[0].tamper = chain.back[0].tamper = as_the_first_release
    chain.line[1].start()
    traffic = carried(chain, 0.05, 4)
    assert traffic.loss(since=2) == 0
    assert secrecy(chain) == [False, False]


@pytest.mark.parametrize("end", [0, 1])
@pytest.mark.parametrize("cause", ["runs a release without it", "has feedback off"])
def test_require_refuses_a_peer_without_it_and_says_why(end, cause):
    chain = with_an_earlier_release() if "release" in cause else unstarted()
    strict, other = chain.line[end], chain.line[1 - end]
    change_links(strict, forward_secrecy="require")
    change_links(other, feedback="release" in cause)
    recording = record((chain.forward, chain.back)[end][0])
    chain.start()
    assert carried(chain, 0.01, 6).loss() == 1
    assert read_with_the_key_file(recording) <= TELLS_NOTHING
    assert not any(link.up for link in strict.status().links)
    assert drops(strict)["no_forward_secrecy"] > 0
    assert len(logged(strict, cause)) == 1
    assert not logged(strict, "answers no challenge")


@pytest.mark.parametrize(("build", "loss"), [(unstarted, 0), (with_an_earlier_release, 1)])
def test_require_takes_effect_on_a_reload(build, loss):
    chain = build()
    chain.start()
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
        hello = asker.hello(chain.line[0].config.callers, 0, chain.now)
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
