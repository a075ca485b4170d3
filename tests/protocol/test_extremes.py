"""A channel that is assumed, or a figure that a peer reports, may be anything that its field can hold."""

from collections import Counter
from random import Random

import pytest

from bncd.channel import Channel
from bncd.lab.chain import KEY, TUNNEL, Traffic
from bncd.lab.graph import Graph
from bncd.lab.wire import WireModel
from bncd.protocol import wire
from bncd.protocol.config import MAX_HOPS, Ending, LinkConfig, TunnelConfig
from bncd.protocol.trace import HostFacts
from tests.daemon.status.watched import Watched
from tests.protocol.identity.invited import send_frame
from tests.protocol.keylog import rewritten
from tests.protocol.parts import OPENING
from tests.protocol.rig import CLEAN, MILD, assert_intact, carried, drops, link_of, offer, started

DEAD = Channel.independent(1)
CHANNELS = [
    CLEAN,
    DEAD,
    Channel(0, 0),
    Channel(0, 0, 1, 1),
    Channel(1, 1),
    Channel(1, 1, 1, 0),
    Channel(1e-300, 1e-300),
]
U8, U16, U32 = 0xFF, 0xFFFF, 0xFFFF_FFFF
# The values that each field is given. Those that name a session or a packet are left true.
REPORT_EXTREMES = {
    "reordering": (0, U16),
    "read_at_us": (0, U32),
    "held_ms": (0, U16),
    "received_bytes": (0, U32),
    "largest": (0, U16),
    "estimate": [wire.pack_estimate(channel, loss) for channel in CHANNELS for loss in (0, 1)],
    "wait_ms": (0, U8),
    "least_wait_ms": (0, U8),
}
PATH_EXTREMES = {
    "hops": (0, U8),
    "open_loop_hops": (0, U8),
    "delay": (0, U16),
    "capacity": (0, U32),
    "frame_bytes": (0, U16),
    "queue": (0, U16),
    "worst": CHANNELS,
    "arriving": (1 / U16, 1),
    "spread": (0, U16),
}


def misreport(ways, in_report, in_path):
    """Puts these values into every report and path that crosses. Returns a count of each kind of frame."""
    changed = Counter()

    def change(kind, body):
        changed[kind] += 1
        if kind == wire.REPORT:
            return wire.Report.unpack(body)._replace(**in_report).pack()
        if kind == wire.BACKWARD:
            label, status = wire.Backward.unpack(body)
            return status._replace(path=status.path._replace(**in_path)).pack(label)
        return wire.frame(kind, body)

    def rewrite(frames):
        return b"".join(change(kind, body) for kind, body in wire.split_frames(frames))

    for way in ways:
        way.tamper = lambda packet: [(0, rewritten(packet, rewrite))]
    return changed


def some_of(extremes, rng):
    return {name: rng.choice(values) for name, values in extremes.items() if rng.random() < 0.5}


@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.parametrize("assumed", CHANNELS, ids=str)
def test_a_chain_delivers_whatever_channel_it_assumes(assumed, feedback, caplog):
    chain = started(link={"channel": assumed, "feedback": feedback}, latency=2)
    traffic = offer(chain, 0.005, 2)  # which fits beside the repair for the worst link that is planned for
    Watched(chain, caplog).run(5)
    assert_intact(traffic)
    assert traffic.loss() == 0


def test_a_node_that_assumes_a_loss_of_one_outlives_traffic_that_comes_before_any_report():
    chain = started(hops=1, delay=0.2, link={"channel": DEAD}, latency=3)
    offer(chain, 0.3, 2)
    chain.run(4)
    assert carried(chain, 0.3, 1).loss() == 0


def test_a_feed_crosses_links_that_are_said_to_lose_everything():
    tunnels = {name: {TUNNEL: TunnelConfig(ending=Ending())} for name in "yz"}
    tunnels["a"] = {TUNNEL: TunnelConfig(to=("y", "z"), starts=True)}
    links = dict.fromkeys(["ab", "by", "bz"], WireModel(CLEAN, 250_000, 0.005))
    graph = Graph(links, tunnels=tunnels, link=LinkConfig((KEY,), channel=DEAD))
    graph.start()
    graph.settle()
    changed = misreport(graph.ways.values(), {"estimate": wire.pack_estimate(DEAD, 1)}, {})
    traffic = Traffic(graph, graph.hosts["a"], graph.hosts["z"])
    traffic.offer(5, 200, 3)
    graph.run(5)
    assert changed[wire.REPORT] > 0
    assert traffic.loss() == 0


def test_a_peer_that_reports_a_loss_of_one_still_gets_the_data():
    chain = started()
    misreport(chain.ways.values(), {"estimate": wire.pack_estimate(DEAD, 1)}, {"worst": DEAD})
    assert carried(chain, 0.02, 2).loss() == 0
    assert link_of(chain.line[0], "n1").loss_out == 1


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.many_cases
def test_no_reported_figure_ends_a_node_or_its_status(seed, caplog):
    rng = Random(seed)
    chain = started(rng.choice([CLEAN, MILD]), seed=seed, top_ups=rng.random() < 0.7)
    traffic, watched = offer(chain, 0.1, 6, echo=True), Watched(chain, caplog)
    changed = Counter()
    for _ in range(3):
        latest = misreport(chain.ways.values(), some_of(REPORT_EXTREMES, rng), some_of(PATH_EXTREMES, rng))
        watched.run(2)
        changed += latest
    assert min(changed[wire.REPORT], changed[wire.BACKWARD]) > 0
    assert_intact(traffic)


@pytest.mark.parametrize(("hops", "reason"), [(MAX_HOPS + 1, "loop"), (255, "malformed")])
def test_a_flow_that_has_crossed_too_many_hops_is_refused(hops, reason):
    graph = Graph({"ab": WireModel(CLEAN, 125_000, 0.005)})
    graph.start()
    graph.settle(measured=False)
    graph.hosts["b"].node.tracer.observe(HostFacts("b", {}, {}))
    [route] = wire.grow_trees([("b", "c")])
    opening = OPENING._replace(trail=(b"a source",) * hops, route=route)
    send_frame(graph.hosts["a"], "opening", opening.pack(b"flow", 0), graph.now)
    graph.run(1)
    assert reason in drops(graph.hosts["b"])


def test_two_statuses_that_would_add_up_to_more_than_a_frame_are_refused():
    """A relay passes on the latest answer with the latest records, which may have come apart."""
    chain = started(CLEAN)
    relay = chain.line[1].node
    [inflow] = relay._flows.inflows.values()
    [outflow], half = inflow.branches.outflows, bytes(33_000)
    for status in (
        wire.Backward(wire.Path(end=wire.End.REACHED), records=half),
        wire.Backward(wire.Path(end=wire.End.BROKEN), answer=half),
    ):
        relay._dispatcher.dispatch(outflow.link, [status.pack(outflow.label)], 0.0, chain.now)
    assert drops(chain.line[1])["malformed"] == 2
    assert carried(chain, 0.1, 1).loss() == 0


def test_a_status_that_leaves_no_room_for_a_relays_record_is_refused():
    chain = started(CLEAN)
    relay = chain.line[1].node
    [inflow] = relay._flows.inflows.values()
    status = wire.Forward(records=bytes(65_520), serial=inflow.behind.serial + 1)
    relay._dispatcher.dispatch(inflow.link, [status.pack(inflow.label)], 0.0, chain.now)
    assert drops(chain.line[1])["malformed"] == 1


@pytest.mark.parametrize("delay", [0.6, 1.2])
def test_a_long_link_comes_up_with_its_first_call(delay):
    chain = started(hops=1, delay=delay)
    chain.run(6 * delay)
    assert chain.line[0].status().links[0].up
