"""Busy nodes wake once a tick, and take and send their packets in runs."""

from collections import Counter
from dataclasses import replace
from random import Random

import pytest

from bncd.protocol import wire
from bncd.protocol.config import TunnelConfig
from bncd.protocol.stream.source import Source
from bncd.protocol.ticker import CLEAN_TICK
from bncd.protocol.timers import ACTIONS_PER_RUN
from tests.protocol.keylog import rewritten
from tests.protocol.rig import (
    CLEAN,
    HARSH,
    MILD,
    assert_intact,
    carried,
    change_links,
    link_of,
    mesh,
    offer,
    started,
    starts,
    use,
)

RATE = 2_500_000


def ticking(chain):
    return [host.node.ticking for host in chain.line]


def busy_chain(load, seconds):
    chain = started(CLEAN, 2, rate=RATE)
    traffic = offer(chain, load, seconds)
    chain.run(3)
    assert ticking(chain)[:2] == [True, True]
    return chain, traffic


def test_a_busy_relay_sends_in_runs_and_the_books_still_balance():
    chain, traffic = busy_chain(0.8, 5)
    assert all(ticking(chain))
    moments = []
    chain.forward[1].tap = lambda _: moments.append(chain.now)
    before = link_of(chain.line[1], "n2").counters.recoded
    assert max(use(chain, chain.forward, 2)) < 0.88
    assert len(moments) > 4 * len(set(moments))
    link = link_of(chain.line[1], "n2")
    assert link.counters.recoded == before
    assert link.round_trip_seconds < 0.025
    chain.run(2)
    assert_intact(traffic)
    assert traffic.loss() == 0
    assert traffic.delay(0.99, since=3.5) < 0.012 + 3 * CLEAN_TICK  # the links, and a tick at each node
    assert not any(ticking(chain))
    link = link_of(chain.line[1], "n2")
    challenges = 5  # which belong to no link
    assert 0 <= chain.forward[1].packets - link.counters.packets_out <= challenges
    assert chain.line[1].node.drained


def test_a_busy_source_on_a_lossy_link_sends_seldom_and_still_keeps_up():
    chain = started(MILD, 2, rate=RATE)
    traffic = offer(chain, 0.7, 4)
    chain.run(2)
    moments = set()
    chain.forward[0].tap = lambda _: moments.add(chain.now)
    chain.run(2)
    assert len(moments) < 2 * 120
    chain.run(1)
    assert traffic.loss(since=2.5) == 0
    assert traffic.delay(0.99, since=2.5) < 0.3


@pytest.mark.parametrize("link", [0, 1])
@pytest.mark.parametrize("trouble", ["loss", "doubles", "damage"])
@pytest.mark.many_cases
def test_trouble_on_either_link_is_mended_as_ever(link, trouble):
    chain, traffic = busy_chain(0.4, 5)
    way = chain.forward[link]
    if trouble == "loss":
        way.change(channel=HARSH)
    else:
        way.tamper = lambda packet: [(0, packet if trouble == "doubles" else packet[:-1]), (0, packet)]
    chain.run(4)
    assert_intact(traffic)
    assert traffic.loss() == 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.many_cases
def test_a_peer_that_seals_damaged_headers_upsets_no_run(seed):
    chain, _ = busy_chain(0.4, 5)
    rng, damaged = Random(seed), []

    def damage(original):
        frames = bytearray(original)
        if frames[0] == wire.DATA and rng.random() < 0.02:
            frames[rng.randrange(min(len(frames), wire.DATA_HEADER.size + 8))] = rng.choice(
                [0, 0xFF, rng.randrange(256)]
            )
            damaged.append(frames != original)
        return bytes(frames)

    chain.forward[0].tamper = lambda packet: [(0, rewritten(packet, damage))]
    chain.run(2)
    assert sum(damaged) > 10
    chain.forward[0].tamper = None
    chain.line[0].start()  # a peer with the key can spoil its own flow, but not the next one
    chain.run(2)
    assert carried(chain, 0.4, 1).loss() == 0


def test_a_new_key_takes_effect_in_the_middle_of_busy_traffic():
    chain, traffic = busy_chain(0.4, 4)
    old, new = chain.line[0].config.inbound_link.keys[0], b"n" * 32
    for keys in (old, new), (new,):
        for host in chain.line:
            change_links(host, keys=keys)
        chain.run(0.23)
    chain.run(2)
    assert traffic.loss() == 0


def test_a_node_with_many_tunnels_tidies_each_as_often_but_few_in_one_poll(monkeypatch):
    tidied, tidy = [], Source._tidy
    monkeypatch.setattr(Source, "_tidy", lambda each, now: (tidied.append((each, now)), tidy(each, now)))
    names = [f"t{number}" for number in range(2 * ACTIONS_PER_RUN)]
    network, source, _ = mesh(
        CLEAN, source=dict.fromkeys(names, starts("end")), end=dict.fromkeys(names, TunnelConfig())
    )
    tidied.clear()
    network.run(2)
    times_each, at_once = (Counter(column).values() for column in zip(*tidied, strict=True))
    assert len(times_each) == len(names)
    assert min(times_each) >= 3
    assert max(at_once) <= ACTIONS_PER_RUN

    source.reconfigure(replace(source.config, tunnels={}))
    tidied.clear()
    network.run(1)
    assert not tidied
