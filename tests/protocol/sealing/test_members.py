"""Members seal what they send each other with no setting: against relays, liars and those who have gone."""

from contextlib import suppress
from types import SimpleNamespace

import pytest
from cryptography.exceptions import InvalidTag

from bncd.lab.chain import TUNNEL, Traffic
from bncd.lab.wire import WireModel
from bncd.protocol import noise, wire
from bncd.protocol.config import NodeConfig, TunnelConfig
from bncd.protocol.forwarding import stream_table
from bncd.protocol.sealing import keys, sealer, sessions
from bncd.protocol.sealing.keys import ERASE_AFTER
from bncd.protocol.wire.sealed import ROW, SealedAnswer, nonce
from bncd.protocol.wire.statements import Grant
from tests.protocol.rig import (
    CLEAN,
    HARSH,
    LINK,
    RATE,
    assert_intact,
    change_links,
    change_tunnel,
    drops,
    logged,
    record,
)
from tests.protocol.sealed import OURS, alter, heard, members, messages_at, play, send

LINE = "ab", "bz"
EITHER_KIND = pytest.mark.parametrize("invited", [False, True], ids=["shared key", "invited"])


def change_openings(way, change):
    def rewrite(kind, body):
        if kind != wire.OPEN:
            return body
        label, version, opening = wire.Open.unpack(body)
        return change(opening).pack(label, version)[wire.FRAME_HEADER.size :]

    alter(way, rewrite)


def rows_in(recording):
    """The uncoded ones, of streams that send one row at a time, each after its number."""
    frames = [wire.frame(kind, body) for kind, body in heard(recording, wire.DATA)]
    heads = [(wire.DATA_HEADER.unpack_from(frame), frame[wire.DATA_HEADER.size :]) for frame in frames]
    return [
        (int.from_bytes(wire.Description.unpack(head[3]).window[:4]), row)
        for head, row in heads
        if not head[-1]
    ]


def readable_by(host, rows):
    """How many of the rows open under any key that a destination holds, or a source uses."""
    streams, opened = host.node._streams, set()
    openers = [
        *(sink.opener for sink in streams._inflows),
        *(each for each, _ in streams._idle_openers.values()),
    ]
    ciphers = [cipher for opener in openers for cipher in opener._keys._ciphers.values()]
    ciphers += [source.sealer._keys._cipher for source in streams.sources.values()]
    for cipher in ciphers:
        for number, row in rows:
            with suppress(InvalidTag):
                opened.add(cipher.decrypt(nonce(ROW, number), row[:-1], None))
    return len(opened)


@pytest.fixture
def handshakes(monkeypatch):
    """Each key agreement that a stream's end begins."""
    begun = []
    for name in "Initiator", "Responder":
        real = getattr(noise, name)

        def noting(psk, prologue, *rest, real=real, **more):
            begun.extend([real] * prologue.startswith(b"bncd stream"))
            return real(psk, prologue, *rest, **more)

        monkeypatch.setattr(noise, name, noting)
    return begun


@EITHER_KIND
def test_a_relay_reads_neither_a_feed_nor_its_replies_nor_a_stream_on_demand(invited):
    graph = members([*LINE, "by"], "yz", invited=invited)
    recordings = [record(way) for way in graph.ways.values()]
    graph.hosts["a"].submit(TUNNEL, b"a secret feed")
    send(graph, "y", "z", b"a secret packet")
    graph.hosts["z"].reply(graph.arrived["z"][0].flow, b"a secret reply")
    graph.run(0.5)
    assert [(each.origin, each.message) for each in graph.arrived["z"]] == [
        ("a", b"a secret feed"),
        ("y", b"a secret packet"),
    ]
    assert (messages_at(graph, "y"), messages_at(graph, "a")) == ([b"a secret feed"], [b"a secret reply"])
    data = [body for recording in recordings for _, body in heard(recording, wire.DATA)]
    assert len(data) >= 7
    assert [graph.hosts["z"].node.access.is_shared(each.flow) for each in graph.arrived["z"]] == [True, False]
    assert not [body for body in data if b"secret" in body]


def test_the_way_back_and_a_packet_after_an_hour_wait_for_no_handshake():
    graph = members(LINE, delay=0.02)  # one way takes 40 ms
    send(graph, "a", "z")
    send(graph, "z", "a", seconds=0.05)
    assert messages_at(graph, "a") == [b"hello"]
    for host in graph.hosts.values():
        change_links(host, keepalive=30)
    for count in 2, 3:
        graph.run(1000)  # longer than any node keeps the flow
        send(graph, "a", "z", seconds=0.05)
        assert len(graph.arrived["z"]) == count


def test_what_was_recorded_cannot_be_read_with_what_either_end_holds_minutes_later():
    graph = members(LINE)
    recording = record(graph.ways["b", "z"])
    send(graph, "a", "z")
    rows = rows_in(recording)
    assert [readable_by(graph.hosts[name], rows) for name in "abz"] == [1, 0, 1]
    for host in graph.hosts.values():
        change_links(host, keepalive=30)
    graph.run(ERASE_AFTER + 1)
    assert [readable_by(graph.hosts[name], rows) for name in "az"] == [0, 0]
    assert [graph.hosts[name].node._streams._sessions._recent for name in "az"] == [{}, {}]


def test_keys_change_under_traffic_with_no_pause(handshakes, monkeypatch):
    monkeypatch.setattr(keys, "RENEW_AFTER", 2)
    graph = members(LINE, "z", delay=0.02)
    handshakes.clear()
    traffic = Traffic(graph, graph.hosts["a"], graph.hosts["z"], echo=True)
    traffic.offer(20, 100, 4.5)
    graph.run(4.7)
    assert traffic.loss() == 0
    assert traffic.delay(1, since=graph.now - 4) < 0.1  # a handshake would add 80 ms
    assert len(handshakes) == 2 * 2 * 2  # both streams, twice, at both ends


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_first_datagrams_are_not_lost_on_a_harsh_path(seed):
    graph = members(["ab", "bc", "cd", "dz"], channel=HARSH, seed=seed)
    for number in range(10):
        send(graph, "a", "z", bytes([number]), seconds=0.02)
    graph.run(4)
    assert messages_at(graph, "z") == [bytes([number]) for number in range(10)]


def test_the_first_datagrams_are_not_lost_where_the_handshake_outlasts_the_latency():
    graph = members(["az"], delay=0.4)
    send(graph, "a", "z", seconds=2)
    assert messages_at(graph, "z") == [b"hello"]


def test_a_route_that_changes_between_one_hop_and_two_leaks_nothing_and_loses_nothing():
    graph = members([*LINE, "az"], "z")
    recording = record(graph.ways["b", "z"])
    for number in range(120):
        graph.hosts["a"].submit(TUNNEL, b"secret %d" % number)
        graph.cut("a", "z", down=20 <= number < 50)
        graph.run(0.05)
    graph.run(1)
    assert messages_at(graph, "z") == [b"secret %d" % number for number in range(120)]
    assert heard(recording, wire.DATA)
    assert not [body for _, body in heard(recording, wire.DATA) if b"secret" in body]


def test_a_feed_to_more_than_one_probe_can_serve_loses_none_of_its_first_datagrams():
    screens = [f"s{number}" for number in range(2 * sealer.MOST_HANDOVERS + 1)]
    graph = members(["ab", *(("b", name) for name in screens)])
    change_tunnel(graph.hosts["a"], starts=True, to=tuple(screens))
    graph.hosts["a"].submit(TUNNEL, b"hello")
    graph.run(0.5)
    assert [messages_at(graph, name) for name in screens] == [[b"hello"]] * len(screens)


@pytest.mark.parametrize("how", ["is no longer named", "is revoked", "dies"])
def test_a_feeds_key_is_replaced_when_a_receiver_goes_and_the_others_lose_nothing(how):
    graph = members([*LINE, "by", "bx"], "xyz", invited=True)
    recording, leaver = record(graph.ways["b", "z"]), graph.hosts["y"]
    traffic = Traffic(graph, graph.hosts["a"], graph.hosts["z"])
    noticing = 6 if how == "dies" else 0.1
    traffic.offer(5, 100, noticing + 2)
    graph.run(1)
    assert readable_by(leaver, rows_in(recording)) >= 4
    thief = SimpleNamespace(node=leaver.node)  # who keeps its memory, though it may stop
    if how == "is revoked":
        graph.tell("a", graph.owner.revoke("y"))
    elif how == "is no longer named":
        change_tunnel(graph.hosts["a"], to=("x", "z"))
    else:
        leaver.kill()
    graph.run(noticing)
    recording.clear()
    graph.run(1.2)
    assert len(rows_in(recording)) >= 4
    assert readable_by(thief, rows_in(recording)) == 0
    assert_intact(traffic)
    assert traffic.loss() == 0


@EITHER_KIND
def test_a_relay_cannot_hand_a_stream_to_another_holder_of_the_tunnel_key(invited):
    graph = members([*LINE, "by"], invited=invited, keys=(OURS,))
    change_openings(
        graph.ways["a", "b"], lambda each: each._replace(route=wire.Tree("b", False, (wire.Tree("y", True),)))
    )

    def rename(kind, body):
        if kind != wire.BACKWARD:
            return body
        label, status = wire.Backward.unpack(body)
        return status._replace(destination="z").pack(label)[wire.FRAME_HEADER.size :]

    alter(graph.ways["b", "a"], rename)
    for _ in range(8):
        send(graph, "a", "z", seconds=1)
    assert graph.arrived["y"] == graph.arrived["z"] == []
    assert drops(graph.hosts["y"])["tunnel_unproven"] > 0
    assert logged(graph.hosts["a"], "z is not given the keys")


@EITHER_KIND
def test_a_member_that_names_another_as_the_origin_is_known_for_who_it_is(invited):
    graph = members(LINE, invited=invited)
    change_openings(graph.ways["b", "z"], lambda opening: opening._replace(origin="a"))
    send(graph, "b", "z")
    assert [arrival.origin for arrival in graph.arrived["z"]] == ["b"]


@EITHER_KIND
@pytest.mark.parametrize("lie", ["name", "certificate", "no seal"])
def test_a_member_that_poses_as_another_is_not_heard(invited, lie):
    graph = members(LINE, invited=invited)
    liar, victim = graph.hosts["b"].node, graph.hosts["a"].node.trust.certificate
    if lie == "no seal":
        liar._streams._sealer = lambda *_: None
    else:
        shown = victim.packed if victim and lie == "certificate" else b""
        liar._directory.credential = liar._directory.credential._replace(name="a", certificate=shown)
    send(graph, "b", "z", seconds=7)
    assert graph.arrived["z"] == []
    assert drops(graph.hosts["z"])["tunnel_authentication"] > 0
    assert logged(graph.hosts["z"], "not sealed" if lie == "no seal" else "not the member that it claims")


def test_a_revoked_member_is_not_heard_through_a_relay_that_ignores_the_revocation():
    graph = members(LINE, invited=True)
    send(graph, "a", "z", b"before")
    graph.hosts["b"].node.trust.ledger.add = lambda _statement: None
    graph.tell("z", graph.owner.revoke("a"))
    send(graph, "a", "z", b"after", seconds=7)
    assert messages_at(graph, "z") == [b"before"]
    assert logged(graph.hosts["z"], "is not trusted")


def test_a_member_that_may_only_relay_starts_nothing():
    graph = members(LINE, invited={"b": Grant(is_relay_only=True)})
    send(graph, "b", "z")
    change_tunnel(graph.hosts["b"], next=("z",), starts=True)
    graph.hosts["b"].submit(TUNNEL, b"by a static tunnel")
    send(graph, "a", "z", b"relayed")
    assert messages_at(graph, "z") == [b"relayed"]


@EITHER_KIND
def test_a_process_that_only_sends_is_its_hosts_member_or_else_nobody(invited):
    graph = members(LINE, invited=invited)
    graph.connect("sender", "a", WireModel(CLEAN, RATE, 0.001))
    tunnels = {TUNNEL: TunnelConfig(starts=True, to=("z",))}
    invitation = graph.hosts["a"].config.invitation
    sender = graph.add_host(
        "sender", NodeConfig(LINK, {"a": LINK}, tunnels, is_map_client=True, invitation=invitation)
    )
    sender.start()
    graph.run(0.5)
    sender.submit(TUNNEL, b"a file")
    graph.run(0.5)
    send(graph, "z", "a", b"not for the sender")
    assert [arrival.origin for arrival in graph.arrived["z"]] == ["a" if invited else ""]
    assert messages_at(graph, "a") == [b"not for the sender"]


def test_a_recording_is_refused_by_a_member_that_has_had_to_forget_the_streams_keys(monkeypatch):
    monkeypatch.setattr(stream_table, "MAX_ON_DEMAND", 0)
    graph = members(LINE, "z")
    recording = record(graph.ways["b", "z"])
    graph.hosts["a"].submit(TUNNEL, b"pay 5")
    graph.run(0.5)
    frames, flows = heard(recording, wire.DATA), graph.hosts["z"].node._flows
    for inflow in list(flows.inflows.values()):
        flows.forget(inflow, graph.now)
    graph.run(3)
    play(graph, graph.hosts["b"], "z", frames)
    graph.run(1)
    assert messages_at(graph, "z") == [b"pay 5"]
    assert drops(graph.hosts["z"])["tunnel_unproven"] > 0


def test_a_flood_of_handshakes_by_one_link_is_bounded_and_holds_up_no_other(handshakes):
    graph = members([*LINE, "yz"], "z")
    liar, recording = graph.hosts["b"], record(graph.ways["b", "a"])
    graph.run(2)
    label, status = wire.Backward.unpack(heard(recording, wire.BACKWARD)[-1][1])
    handshakes.clear()
    began, key = graph.now, liar.node.trust.keys.agreement_key
    for number in range(400):
        opening = wire.Open(
            number.to_bytes(8), TUNNEL, trail=(bytes(8),), route=wire.Tree("z", True), key=key
        )
        answer = SealedAnswer(number, graph.rng.randbytes(120), b"").pack()
        play(graph, liar, "z", wire.split_frames(opening.pack(number.to_bytes(4), 1)), 0.001)
        play(graph, liar, "a", wire.split_frames(status._replace(answer=answer).pack(label)), 0.001)
    most = (sessions.BURST_SECONDS + graph.now - began) / sessions.LINK_INTERVAL + 1
    assert [100 < handshakes.count(kind) <= most < 200 for kind in set(handshakes)] == [True, True]
    send(graph, "y", "z", seconds=0.1)
    assert messages_at(graph, "z") == [b"hello"]


@pytest.mark.parametrize("changes", [1, 6])
def test_a_member_that_comes_back_to_a_feed_takes_nothing_for_forged(changes):
    graph = members(["ar", "rb", "rc", "rz"], to="bcz")
    source, numbers = graph.hosts["a"], iter(range(10_000))
    for to in ["bcz", *["bc", "b"] * changes, "bc", "bcz"]:
        change_tunnel(source, to=tuple(to))
        for _ in range(40):
            source.submit(TUNNEL, b"%d" % (last := next(numbers)))
            graph.run(0.01)
    graph.run(1)
    assert not drops(graph.hosts["z"]).get("tunnel_authentication")
    assert messages_at(graph, "z")[-30:] == [b"%d" % number for number in range(last - 29, last + 1)]
