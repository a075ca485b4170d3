"""Recordings, forgeries, wrong settings and hostile header values."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bncd.coding.outer import Window
from bncd.lab.chain import TUNNEL
from bncd.protocol import wire
from bncd.protocol.config import INSECURE_KEY, MAX_PEERS, Route
from bncd.protocol.forwarding import flow_table
from tests.protocol.parts import OPENING
from tests.protocol.rig import (
    RATE,
    Insider,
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
)
from tests.protocol.wire.twins import pack_data

ELSEWHERE = Route(("elsewhere", 1))
NO_FEEDBACK = {"feedback": False}


def replies_to(chain, host, packet):
    host.node.receive([packet], ELSEWHERE, chain.now)
    bursts, deliveries, _ = host.node.poll(chain.now)
    assert not deliveries
    return [reply for run, route, _ in bursts if route == ELSEWHERE for reply in run]


@pytest.mark.parametrize(
    "where", ["later", "much later", "after a restart", "at another node", "at its sender"]
)
def test_a_recording_is_refused_and_provokes_nothing_larger(where):
    chain = started(hops=1)
    source, destination = chain.line
    recording = record(chain.forward[0])
    source.start()
    carried(chain, 0.1, 1)
    recording = list(recording)
    chain.run(0.05)  # for the last of it to arrive
    target = source if where == "at its sender" else destination
    if where == "much later":
        source.kill()
        chain.run(200)
    elif where == "after a restart":
        destination.start()
    elif where == "at another node":
        target = chain.add_host("other", destination.config)
        target.start()

    before = sum(drops(target).values())
    for packet in recording:
        assert sum(map(len, replies_to(chain, target, packet))) <= len(packet)
    assert sum(drops(target).values()) - before == len(recording)
    assert str(ELSEWHERE) not in [link.address for link in target.status().links]


def test_a_packet_that_is_held_back_until_its_flow_is_forgotten_delivers_nothing_twice():
    chain = started(hops=1)
    held = []

    def hold_the_first_row(packet):
        if held or wire.DATA not in dict(frames_of(packet)):
            return [(0, packet)]
        held.append(packet)
        return []

    chain.forward[0].tamper = hold_the_first_row
    traffic = carried(chain, 0.01, 1)
    for host in chain.line:
        host.freeze(100)
    chain.run(100)
    chain.line[1].receive(held[0], Route(("n0", chain.line[0].port)))
    chain.run(2)
    assert (traffic.loss(), traffic.duplicates) == (0, 0)


def test_data_is_not_readable_on_the_link():
    chain = started(hops=1)
    recording = record(chain.forward[0])
    chain.line[0].submit(TUNNEL, b"attack at dawn")
    chain.run(0.1)
    assert any(b"attack at dawn" in body for packet in recording for _, body in frames_of(packet))
    assert not any(b"attack" in packet for packet in recording)


def test_forgeries_at_ten_times_the_links_rate_get_no_answer_and_few_log_lines():
    chain = started()
    relay, rng = chain.line[1], chain.rng
    genuine = record(chain.forward[0])
    traffic = offer(chain, 0.5, 2)
    chain.connect("n1", ELSEWHERE.remote[0], chain.forward[0].model)
    answers = record(chain.ways["n1", ELSEWHERE.remote[0]])
    forged_bytes = forged = 0
    while chain.now < 2.5:
        chain.run(0.01)
        while forged_bytes < 10 * RATE * (chain.now - 0.5):
            packet = genuine[-1][: rng.choice([0, 1, 2, 4, 8])] + rng.randbytes(rng.randrange(1400))
            relay.receive(packet, ELSEWHERE)
            forged_bytes, forged = forged_bytes + len(packet), forged + 1
    chain.run(1)
    assert traffic.loss() == 0
    assert sum(drops(relay).values()) >= forged
    assert answers == []
    assert len(relay.log) <= 4
    assert len(relay.status().links) == 2


@pytest.mark.parametrize(("key", "hint"), [(b"k" * 32, "different keys"), (INSECURE_KEY, "--insecure")])
def test_the_log_names_a_wrong_key_once(key, hint):
    chain = started(hops=1)
    change_links(chain.line[0], keys=(key,))
    assert carried(chain, 0.1, 10).loss() == 1
    assert len(logged(chain.line[1], hint)) == 1


@pytest.mark.parametrize(
    ("version", "words"),
    [(1, "runs an earlier release"), (2, "runs an earlier release"), (4, "wire version 4")],
)
def test_the_log_names_another_version_once(version, words):
    chain = started(hops=1)
    chain.forward[0].tamper = lambda packet: [(0, bytes([version]) + packet[1:])]
    assert carried(chain, 0.1, 3).loss() == 1
    assert len(logged(chain.line[1], f"n0:{chain.line[0].port} ")) == len(logged(chain.line[1], words)) == 1


def test_a_knock_is_long_enough_for_the_last_release_to_log_its_version():
    chain = started(hops=1)
    recording = record(chain.forward[0])
    chain.line[0].start()
    assert recording[0][0] == 3
    assert len(recording[0]) > 30


def test_the_log_names_an_unknown_tunnel_once():
    chain = started(hops=1)
    destination = chain.line[1]
    destination.reconfigure(
        replace(destination.config, tunnels={"other": destination.config.tunnels[TUNNEL]})
    )
    assert carried(chain, 0.1, 3).loss() == 1
    assert len(logged(destination, "not set up here: check its name (this node has: other)")) == 1


def extremes(bits):
    return st.sampled_from([0, 1, 2, 32, 64, 2 ** (bits - 1), 2**bits - 1]) | st.integers(0, 2**bits - 1)


@st.composite
def data_frames(draw):
    batch_size, block_size = draw(st.sampled_from([(1, 1), (4, 2), (64, 32), (0, 1), (65, 1), (1, 33)]))
    window = Window(draw(extremes(32)), *(draw(extremes(16) | st.integers(0, 8)) for _ in range(3)))
    size = draw(extremes(16) | st.integers(0, 8))
    description = wire.Description(
        batch_size, block_size, draw(st.sampled_from([0, 0.01, 1, 30, 65])), size, window.pack()
    )
    label, flags = draw(st.sampled_from([b"one.", b"two."])), draw(st.integers(0, 2) | extremes(8))
    row = draw(st.binary(max_size=3)), draw(st.binary(max_size=90))
    data = pack_data(label, draw(extremes(16)), description.pack(), flags, draw(extremes(16)), *row)
    return OPENING._replace(stream=label * 2).pack(label, 0) + data


@settings(max_examples=60)
@given(st.lists(data_frames() | st.builds(wire.frame, extremes(8), st.binary(max_size=40)), max_size=40))
@pytest.mark.slow
def test_authentic_frames_with_extreme_values_leave_real_traffic_alone(frames):
    chain = started(link=NO_FEEDBACK)
    traffic = offer(chain, 0.02, 1)
    insiders = [Insider(chain, host) for host in chain.line]
    for frame in frames:
        chain.run(0.01)
        for insider in insiders:
            insider.send(frame)
    chain.run(2)
    assert_intact(traffic)
    assert traffic.loss() == 0


def test_inbound_peers_flows_and_memory_are_bounded(monkeypatch):
    most_flows = 512
    monkeypatch.setattr(flow_table, "MAX_FLOWS", most_flows)
    chain = started(link=NO_FEEDBACK)
    relay = chain.line[1]
    description = wire.Description(64, 32, 30, 0, Window(0, 0).pack()).pack()
    insiders = [Insider(chain, relay, f"insider{number}") for number in range(MAX_PEERS + 5)]
    for insider in insiders:
        insider.send(wire.ping())
    for number in range(2 * most_flows):
        label = number.to_bytes(4)
        insiders[0].send(OPENING._replace(stream=label * 2).pack(label, 0))
        for block in range(2):
            insiders[0].send(pack_data(label, block, description, 0, 0, b"\1", b"\1" * 100))
    status = relay.status()
    assert len(status.links) == MAX_PEERS + 1
    assert most_flows / 2 < status.tunnels[0].flows < most_flows * 0.6
    assert status.tunnels[0].blocks * 32 * 64 * 64 <= flow_table.MEMORY_BUDGET
    assert link_of(relay, "n2").up
    assert drops(relay)["table_full"] > most_flows


def test_an_unknown_frame_is_counted_and_the_rest_of_its_packet_is_read():
    chain = started(link=NO_FEEDBACK)
    flows_before = chain.line[1].status().tunnels[0].flows
    Insider(chain, chain.line[1]).send(wire.frame(0x99, b"?") + OPENING.pack(b"flow", 0))
    chain.run(0.1)
    assert chain.line[1].status().tunnels[0].flows == flows_before + 1
    assert drops(chain.line[1]) == {"unknown_frame": 1}
