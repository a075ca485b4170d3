"""TCP and calls between members, with default settings."""

from functools import partial
from statistics import median

import pytest

from bncd.lab.chain import TUNNEL
from bncd.lab.wire import wifi
from bncd.protocol.lane import Lane
from tests.protocol.rig import CLEAN, HARSH, MILD, assert_accounted, started
from tests.protocol.tcp import Pair, ip_mesh, line
from tests.protocol.ways import wire

BULK_DSCP = 8


def counters(pair, name):
    return pair.graph.hosts[name].status().tunnels[0].counters


def beside_download(edges, seconds=3, seed=1):
    """Returns the pair, a download's Mbit/s, and a call beside it."""
    pair = Pair(ip_mesh(edges, seed))
    download = pair.fetch()
    pair.graph.run(3)
    began, call = pair.graph.now, pair.call(seconds)
    pair.graph.run(seconds + 0.6)
    assert download.receiver.reordered == 0
    assert (call.loss, call.sent_times) == (0, sorted(call.sent_times))
    return pair, download.mbit(began, pair.graph.now), call


@pytest.mark.slow
def test_a_call_waits_for_no_repair_of_a_download_beside_it():
    runs = [beside_download(line(wire(4, channel=HARSH), 2), 7, seed) for seed in (1, 2, 3)]
    assert median(call.trip() for _, _, call in runs) < 0.15
    assert median(mbit for _, mbit, _ in runs) > 1.2


@pytest.mark.slow
def test_a_call_passes_the_queue_at_a_relay_and_tcp_does_not_fill_the_one_at_the_source():
    pair, mbit, call = beside_download({"ab": wire(2, channel=CLEAN), "bz": wire(10, channel=CLEAN)}, 4)
    assert call.trip() < 0.06
    assert mbit > 1.55
    assert pair.graph.hosts["z"].status().tunnels[0].queue_bytes < 20_000
    assert pair.graph.hosts["z"].status().drops["congestion"] > 0 == counters(pair, "z").shed


def test_on_a_radio_acknowledgements_and_a_call_take_few_frames_of_their_own():
    pair, mbit, call = beside_download(line(wifi(12), 2), 2)
    forth, back = pair.graph.directions("z", "b")
    assert counters(pair, "a").merged > counters(pair, "a").accepted / 3
    assert back.packets < forth.packets / 4
    assert forth.bytes > 1100 * forth.packets
    assert (mbit > 3.3, call.trip() < 0.1) == (True, True)


def test_sparse_traffic_is_repaired_at_once():
    pair = Pair(ip_mesh(line(wire(10, channel=HARSH), 3)))
    call = pair.call(2)
    pair.graph.run(2.5)
    assert call.trip() < 0.13
    assert pair.browse(3, size=30_000) < 0.55


def test_a_short_flow_gets_the_rate_of_a_link_that_was_idle():
    pair = Pair(ip_mesh(line(wire(100, channel=CLEAN), 1)))
    pair.graph.run(3)
    assert pair.browse(1) < 0.07


@pytest.mark.slow
def test_a_download_that_is_marked_as_bulk_yields_to_another_members_at_a_relay():
    fast = wire(6, channel=CLEAN)
    graph = ip_mesh({"ab": wire(2, channel=CLEAN), "bz": fast, "by": fast, "ax": fast})
    backup, download = Pair(graph, "a", "z").fetch(dscp=BULK_DSCP), Pair(graph, "x", "y").fetch()
    began = graph.now
    graph.run(6)
    assert 0 < backup.mbit(began + 3, graph.now) < download.mbit(began + 3, graph.now) / 5


def test_each_client_keeps_its_order_through_overload_and_an_outage_and_all_is_counted():
    chain, arrived = started(HARSH, rate=100_000), {}

    def take(arrival):
        arrived.setdefault(arrival.message[0], []).append(arrival.message[1:3])

    chain.line[-1].on_delivery = take
    for number in range(1500):
        client = chain.rng.choice([0, 0, 1, 1, chain.rng.randrange(2, 20)])
        message = (
            bytes([client]) + number.to_bytes(2) + bytes(chain.rng.choice([10, 2000]) if client < 2 else 0)
        )
        chain.at(chain.now + number / 200, partial(chain.line[0].submit, TUNNEL, message, Lane(client)))
    chain.at(3, lambda: chain.cut("n0", "n1"))
    chain.at(5, lambda: chain.cut("n0", "n1", down=False))
    chain.run(10)
    assert len(arrived) == 20
    assert all(numbers == sorted(set(numbers)) for numbers in arrived.values())
    assert chain.line[0].status().tunnels[0].counters.shed > 100
    assert_accounted(chain, chain.traffic())


@pytest.mark.slow
def test_a_path_too_long_for_a_round_of_repair_loses_nothing_of_tcp():
    pair = Pair(ip_mesh({"az": wire(1, 400, MILD, queue_packets=200)}))
    download = pair.fetch()
    pair.graph.run(26)
    assert counters(pair, "a").lost == 0
    assert len(download.receiver.times) > 500
