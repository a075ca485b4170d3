"""What each node of a chain says of it, in virtual time."""

import logging
import re
from dataclasses import replace

import pytest

from bncd.channel import Channel
from bncd.daemon.status.tunnel_watch import MOST_LINES
from bncd.lab.chain import TUNNEL
from bncd.protocol.config import TunnelConfig
from tests.daemon.status.watched import Watched
from tests.protocol.rig import CLEAN, HARSH, MILD, change_tunnel, mesh, offer, started


@pytest.fixture
def watch(caplog):
    return lambda network: Watched(network, caplog)


def test_each_node_tells_of_traffic_an_outage_and_its_end(watch):
    chain = started(CLEAN, hops=4)
    watched = watch(chain)
    watched.run(4)
    watched.says("n0", "idle", "n4 answers, and the application sends nothing")
    watched.says("n4", "idle", "no data comes on the path from n0")

    offer(chain, 0.012, 20)  # 48 kbit/s
    watched.run(12)
    for name, way in (("n0", "to n4"), ("n4", "from n0")):
        rate, delay = watched.says(
            name, "delivering", rf"^Delivering (\S+) kbit/s {way} with a delay of (\d+) ms\.$"
        ).groups()
        assert (float(rate), int(delay)) == (pytest.approx(48, rel=0.1), pytest.approx(30, rel=0.3))
    watched.says("n1", "relaying", "Relaying [45].* packets a second from n0 to n4")

    chain.line[2].kill()
    watched.run(7)
    for name in ("n0", "n1"):
        watched.says(
            name,
            "failing",
            "^Not delivering for [5-7] s: the path stops at hop 2, from n1 to n2: n2 does not",
        )
    for name in ("n3", "n4"):
        watched.says(name, "failing", "stops at hop 3, from n2 to n3: n2 is not heard")
    assert watched.watches["n0"].verdict.arrived == 0
    watched.run(125)  # by now the nodes beyond the break have forgotten the flow
    watched.says("n0", "failing", "for 2 min: the path stops at hop 2")
    watched.says("n4", "failing", "for 2 min: the path stops at hop 3")

    chain.line[2].start()
    offer(chain, 0.012, 12)
    watched.run(12)
    for name in ("n0", "n4"):
        assert [" ".join(line.split()[:2]) for line in watched.log(name)][1:3] == [
            "Not delivering",
            "Back after",
        ]
        watched.says(name, "delivering", "Delivering")
        (outage,) = watched.watches[name].verdict.outages
        assert re.match(r"An outage of 2 min ended 1?\d s ago. Its cause: the path stops at hop", outage)


@pytest.mark.parametrize("calm_seconds", range(2, 8))
def test_good_news_that_was_held_back_is_not_told_once_the_path_has_broken(watch, calm_seconds):
    chain = started(hops=3)
    watched = watch(chain)
    offer(chain, 0.012, 20)
    watched.run(calm_seconds)
    chain.line[2].kill()
    watched.run(1)  # which still counts what came before
    earlier = {name: len(watched.log(name)) for name in ("n0", "n3")}
    watched.run(9)
    for name, count in earlier.items():
        assert [line.partition(" for ")[0] for line in watched.log(name)[count:]] == ["Not delivering"]


def test_a_source_that_knows_of_a_break_does_not_wait_for_the_destination_to_be_overdue(watch):
    chain = started(hops=3)
    watched = watch(chain)
    offer(chain, 0.012, 20)
    watched.run(8)
    chain.line[2].kill()
    while not any(path.broken for path in watched.watches["n0"].verdict.paths):
        assert chain.now < 20
        watched.run(1)
    watched.says("n0", "failing", "the path stops at hop 2")


@pytest.mark.parametrize("feedback", [True, False])
def test_an_idle_tunnel_over_harsh_hops_raises_no_alarm(watch, feedback):
    watched = watch(started(HARSH, hops=3, link={"feedback": feedback}))
    watched.run(8)
    watched.states = {name: set() for name in watched.states}
    watched.run(60)
    assert watched.states.pop("n0") <= ({"idle", "unconfirmed"} if feedback else {"unconfirmed"})
    assert watched.states == {name: {"idle"} for name in ("n1", "n2", "n3")}


def test_a_one_way_source_claims_no_delivery(watch):
    chain = started(MILD, link={"feedback": False})
    watched = watch(chain)
    offer(chain, 0.02, 10)
    watched.run(8)
    watched.says(
        "n0", "unconfirmed", "^Sending .* kbit/s; nothing confirms delivery, since hop 1, .* is one-way"
    )
    assert watched.watches["n0"].verdict.arrived is None
    assert watched.watches["n2"].verdict.arrived > 0


def test_a_source_that_stops_is_no_fault_of_the_path(watch, caplog):
    chain = started(hops=3)
    watched = watch(chain)
    watched.run(3)
    chain.line[0].kill()
    for seconds in (8, 20, 50, 30):
        watched.run(seconds)
        for name in ("n1", "n2", "n3"):
            watched.says(name, "waiting", "no source is heard")
    assert all(record.levelno == logging.INFO for record in caplog.records)


def test_a_restarted_source_leaves_no_broken_path_behind(watch):
    chain = started(hops=3)
    watched = watch(chain)
    watched.run(3)
    chain.line[0].start()
    watched.run(70)
    assert not {"failing", "degraded", "waiting"} & (watched.states["n1"] | watched.states["n3"])
    assert len(watched.watches["n3"].verdict.paths) == 1


def test_a_dead_application_is_known_at_every_node_until_it_is_back(watch):
    chain = started(hops=2)
    watched = watch(chain)
    offer(chain, 0.01, 30)
    watched.run(3)
    watched.dropped["n2"] = {"refused": 1}
    watched.run(4)
    for name in ("n0", "n1", "n2"):
        watched.says(name, "failing", "the application's port is closed")
        assert watched.watches[name].verdict.fault == "application"
    watched.dropped["n2"] = {}
    watched.run(8)
    watched.says("n0", "delivering", "Delivering")


def test_what_the_application_sends_in_vain_is_no_failure_to_deliver(watch):
    chain = started(hops=1)
    watched = watch(chain)
    offer(chain, 0.005, 10)
    watched.dropped["n1"] = dict.fromkeys(["no_owner", "own_packet", "stranger", "echo", "no_client"], 10)
    watched.run(5)
    watched.says("n0", "delivering", "Delivering")


def test_a_stray_message_of_another_kind_is_no_dead_application(watch):
    chain = started(hops=1)
    watched = watch(chain)
    offer(chain, 0.05, 10)
    watched.run(2)
    watched.dropped["n1"] = {"no_endpoint": 1}
    watched.run(5)
    assert "failing" not in watched.states["n0"] | watched.states["n1"]


def test_a_path_that_is_slower_than_the_latency_is_named(watch):
    chain = started(hops=2, delay=0.2, latency=0.3)
    watched = watch(chain)
    offer(chain, 0.01, 30)
    watched.run(10)
    watched.says("n0", "failing", r"the path takes 40\d ms, and --latency allows 300 ms.*raise --latency")
    assert len(watched.log("n0")) == 1
    change_tunnel(chain.line[0], latency=2)
    watched.run(6)
    watched.says("n0", "delivering", "Delivering")


def test_both_ends_blame_the_hop_that_loses(watch):
    chain = started(hops=3, latency=0.05)
    chain.forward[1].change(channel=Channel.independent(0.8))
    watched = watch(chain)
    offer(chain, 0.02, 20)
    watched.run(12)
    for name in ("n0", "n3"):
        watched.says(
            name, "degraded", r"but \S+% is .* hop 2, from n1 to n2, which loses [678]\d% of its packets"
        )


@pytest.mark.slow
def test_a_very_slow_hop_is_blamed_before_one_that_loses_a_little_more(watch):
    chain = started(Channel.independent(0.03), hops=3, latency=0.5)
    chain.forward[0].change(channel=Channel.independent(0.1))
    for way in (chain.forward[2], chain.back[2]):
        way.change(delay=0.4)
    watched = watch(chain)
    offer(chain, 0.12, 60)
    watched.run(45)
    (path,) = watched.watches["n0"].verdict.paths
    assert re.match(r"hop 3, .* has a round trip of 8\d\d ms", path.describe(path.worst))


def test_an_only_path_that_breaks_is_not_one_of_several(watch):
    chain = started(hops=3)
    watched = watch(chain)
    offer(chain, 0.01, 20)
    watched.run(3)
    chain.run(0.3)
    chain.line[1].kill()
    for _ in range(7):
        watched.run(1)
        assert "paths" not in watched.watches["n0"].verdict.text
    watched.says("n0", "failing", "the path stops at hop 1")


def test_an_overload_names_the_narrowest_hop(watch):
    chain = started(hops=2, rate=25_000)
    watched = watch(chain)
    offer(chain, 2, 10)
    watched.run(9)
    watched.says(
        "n0", "degraded", r"but 5\d% is dropped, since more is offered than the path carries; the narrowest"
    )


def test_a_tunnel_that_a_relay_lacks_is_named(watch):
    chain = started(hops=3)
    watched, relay = watch(chain), chain.line[2]
    watched.run(2)
    relay.reconfigure(replace(relay.config, tunnels={"other": relay.config.tunnels[TUNNEL]}))
    relay.config = replace(relay.config, tunnels={TUNNEL: relay.config.tunnels["other"]})
    watched.run(8)
    watched.says("n0", "failing", "hop 2, from n1 to n2: n2 answers but does not carry the tunnel")


def test_one_dead_path_of_two_is_told_while_data_arrives(watch):
    network, source, left, *_ = mesh(
        CLEAN,
        source={TUNNEL: TunnelConfig(("left", "right"), starts=True)},
        left={TUNNEL: TunnelConfig(("end",))},
        right={TUNNEL: TunnelConfig(("end",))},
        end={TUNNEL: TunnelConfig()},
    )
    watched = watch(network)
    watched.run(3)
    left.kill()
    for _ in range(8):
        source.submit(TUNNEL, b"data")
        watched.run(1)
    watched.says(
        "source", "degraded", "^Delivering .* but one of 2 paths stops at hop 1, from source to left"
    )
    watched.says("end", "degraded", "^Delivering .* but one of 2 paths stops at hop 2, from left to end")


def test_a_flapping_link_cannot_flood_the_log(watch):
    chain = started(hops=1)
    watched = watch(chain)
    for _ in range(12):
        for is_down, seconds in ((True, 7), (False, 3)):
            chain.forward[0].down = is_down
            watched.run(seconds)
    assert MOST_LINES < len(watched.log("n0")) <= 2 * MOST_LINES
