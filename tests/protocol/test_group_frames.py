"""A feed to several screens on one Wi-Fi channel, which one frame can reach together."""

from dataclasses import replace
from itertools import combinations

import pytest

from bncd.lab.chain import TUNNEL, Traffic
from bncd.lab.graph import Graph
from bncd.lab.wire import wifi
from bncd.protocol import wire
from bncd.protocol.config import MAX_DESTINATIONS, Ending, TunnelConfig
from bncd.protocol.flow import group
from bncd.protocol.session._native import ReplayWindow, open_run
from bncd.protocol.session.inbound import FORGET_AFTER
from bncd.protocol.wire.packets import PREFIX_BYTES
from tests.protocol.identity.invited import deafen
from tests.protocol.rig import CLEAN, SIZE, change_tunnel, drops, link_of

MBIT = 125_000
SCREENS = "bcde"
# Slow radios keep the tests short. Unicast carries 0.98 Mbit/s to four screens, and group frames about 1.4.
LINK, BASIC_MBIT, TOO_MUCH_FOR_UNICAST = wifi(6, 0.15), 2.2, 1.2
STAR = {f"a{screen}": LINK for screen in SCREENS}
BEACON_SECONDS = 0.1024
MOSTLY = 0.6  # the rest is what a screen alone has lost, and the first rows of a feed


class Room(Graph):
    def __init__(self, edges=STAR, seed=1, basic_mbit=BASIC_MBIT, sender="a", **how):
        tunnels = {screen: {TUNNEL: TunnelConfig(ending=Ending())} for screen in SCREENS}
        tunnels["a"] = {TUNNEL: TunnelConfig(starts=True, to=tuple(SCREENS))}
        super().__init__(edges, seed, tunnels=tunnels, discover=True, **how)
        self.air.basic_rate, self.sender = basic_mbit * MBIT, self.hosts[sender]
        first = Traffic(self, self.hosts["a"], self.hosts[SCREENS[0]])
        self.screens = {SCREENS[0]: first} | {name: first.also_at(self.hosts[name]) for name in SCREENS[1:]}
        self.start()
        self.run(6)

    def feed(self, mbit, seconds):
        self.screens[SCREENS[0]].offer(mbit * MBIT / SIZE, SIZE, seconds)

    def loss(self, screens=SCREENS, since=0.0):
        """Runs on until all has arrived that will."""
        self.run(1.2)
        assert not any(each.corrupt or each.duplicates or each.reordered for each in self.screens.values())
        return max(self.screens[name].loss(since) for name in screens)

    def group_share(self, screen, seconds):
        """Runs on, and returns the share of the data for that screen which went as group frames meanwhile."""
        before = link_of(self.sender, screen).counters
        self.run(seconds)
        after = link_of(self.sender, screen).counters
        shared = after.group_out - before.group_out
        return shared / (shared + after.forwarded + after.recoded - before.forwarded - before.recoded)

    def record(self, screen):
        """Returns a list that gets each data-sized group frame which reaches that screen."""
        frames = []

        def note(packet):
            frames.extend([packet] * (len(packet) > SIZE))
            return [(0.0, packet)]

        self.ways[self.sender.name, screen].tamper_multicast = note
        return frames


def test_group_frames_carry_a_feed_that_unicast_cannot():
    room = Room()
    room.feed(TOO_MUCH_FOR_UNICAST, 4)
    assert room.group_share("b", 4) > MOSTLY
    assert room.loss() == 0
    assert 0.7 < link_of(room.hosts["b"], "a").counters.group_in / room.sender.status().group_frames < 0.9


def test_they_start_again_after_the_screens_have_forgotten_an_idle_key():
    room = Room()
    room.run(FORGET_AFTER + 6)
    assert not room.hosts["b"].interfaces["wlan0"].is_listening
    room.feed(TOO_MUCH_FOR_UNICAST, 2)
    assert room.group_share("b", 2) > MOSTLY
    assert room.loss() == 0


@pytest.mark.slow
def test_with_broadcast_off_there_are_none_and_that_feed_is_too_much():
    room = Room()
    room.feed(TOO_MUCH_FOR_UNICAST, 6)
    room.run(0.5)
    room.sender.reconfigure(replace(room.sender.config, broadcast="off"))
    room.run(0.5)
    assert room.group_share("b", 5) == 0
    assert room.loss() > 0.02


def test_a_relay_sends_them_too():
    room = Room({"ar": wifi(54, 0.1)} | {f"r{screen}": LINK for screen in SCREENS}, sender="r")
    room.feed(1.1, 3)
    assert room.group_share("b", 3) > MOSTLY
    assert room.loss() == 0


def test_where_all_hear_each_other_the_source_sends_to_all_itself():
    room = Room(dict.fromkeys(combinations("a" + SCREENS, 2), LINK))
    room.feed(TOO_MUCH_FOR_UNICAST, 3)
    room.run(3)
    assert room.loss() == 0
    assert not any(link.counters.forwarded for name in SCREENS for link in room.hosts[name].status().links)


@pytest.mark.parametrize(("mbit", "basic_mbit"), [(0.7, 1.0), (0.02, BASIC_MBIT)], ids=["slow", "light"])
def test_they_are_not_used_where_they_would_save_no_air(mbit, basic_mbit):
    room = Room(basic_mbit=basic_mbit)
    room.feed(mbit, 2)
    assert room.group_share("b", 2) == 0
    assert room.loss() == 0


@pytest.mark.parametrize("is_dropped", [False, True], ids=["held", "dropped"])
@pytest.mark.many_cases
def test_a_screen_behind_an_access_point_that_holds_or_drops_them_gets_unicast_until_that_ends(is_dropped):
    room = Room(basic_mbit=6)
    way = room.ways["a", "b"]
    room.feed(0.7, 5)
    assert room.group_share("b", 1) > MOSTLY
    way.tamper_multicast = lambda packet: [] if is_dropped else [(-room.now % BEACON_SECONDS, packet)]
    room.run(1)
    assert room.group_share("b", 0.5) == 0
    assert room.group_share("c", 0.5) > MOSTLY
    room.record("b")
    room.run(1)
    assert room.group_share("b", 1) > MOSTLY
    assert room.loss() == 0


def test_one_screen_that_hears_far_worse_costs_the_others_nothing():
    room = Room(STAR | {"ab": wifi(2, 0.55)}, basic_mbit=6)
    room.feed(1, 3)
    room.run(3)
    assert room.loss() == 0


@pytest.mark.slow
def test_a_screen_leaves_and_comes_back_unnoticed_by_the_others():
    room = Room(basic_mbit=6)
    room.feed(1.3, 7)
    room.run(1)
    room.hosts["b"].kill()
    room.run(1.5)
    room.hosts["b"].start()
    room.run(3)
    returned_at = room.now
    assert room.group_share("b", 1.5) > MOSTLY
    assert room.loss("cde") == room.loss("b", returned_at) == 0


def test_a_recording_is_refused_also_after_a_restart():
    room = Room()
    recording, screen = room.record("b"), room.hosts["b"]
    room.feed(0.7, 5)
    room.run(1)
    played = recording[:]
    screen.node.receive_group(played, room.now)
    assert drops(screen)["replay"] == len(played) > 20

    screen.start()
    room.run(3)
    heard, refused = link_of(screen, "a").counters.group_in, sum(drops(screen).values())
    screen.node.receive_group(played, room.now)
    assert link_of(screen, "a").counters.group_in == heard > 0
    assert sum(drops(screen).values()) == refused + len(played)


def test_a_holder_of_the_key_can_put_nothing_but_rows_in_a_group_frame():
    room = Room()
    room.feed(0.7, 1)
    room.run(0.5)
    (source,) = room.sender.node._streams.sources.values()
    (group,) = source.best.branches._groups.values()
    forged = [wire.ping(), wire.frame(wire.OPEN, bytes(40)), bytes([wire.DATA]), b"\xff"]
    room.ways["a", "b"].change(channel=CLEAN)
    for frame in forged:
        group._audience.send([frame], [None], room.now)
        room.run(0.1)
    assert drops(room.hosts["b"])["malformed"] == len(forged)
    assert room.loss() == 0


def test_a_revoked_neighbour_reads_no_further_frame():
    room = Room(invited=True, basic_mbit=6)
    recording, thief = room.record("c"), room.hosts["b"]
    deafen(thief)
    room.feed(0.7, 3)
    room.run(1)
    stolen = [each._decrypt for each in thief.node._dispatcher._listeners._by_prefix.values()]
    assert opens(stolen, recording[-1])

    room.tell("a", room.owner.revoke("b"))
    room.run(0.02)  # in which the radio sends what it holds
    recording.clear()
    assert room.group_share("c", 2) > MOSTLY
    assert len({frame[:PREFIX_BYTES] for frame in recording}) == 1
    assert not any(opens(stolen, frame) for frame in recording)
    assert room.loss("cde") == 0


def opens(ciphers, frame):
    return any(open_run(each, frame[:PREFIX_BYTES], ReplayWindow(0), [frame], 0)[0] for each in ciphers)


def test_they_go_on_after_the_senders_interface_is_taken_up_anew():
    room = Room()
    room.feed(0.9, 3.5)
    room.run(1)
    sender = room.sender
    ((interface, segment),) = sender._segments.items()
    sender.node.discovery.leave(segment)  # as the daemon does when the interface's address changes
    sender._segments[interface] = sender.node.discovery.join(interface, room.now)
    sender._segments[interface].follow_links(room.now)
    room.run(2)
    assert room.group_share("b", 0.5) > MOSTLY
    sender.reconfigure(replace(sender.config, broadcast="off"))  # which closes the new group too
    assert room.loss() == 0


def test_so_many_screens_that_reports_could_wait_longer_than_a_receipt_can_say(monkeypatch):
    """These four stand for the 64 that a feed may have."""
    monkeypatch.setattr(group, "WAIT_PER_NEIGHBOUR", group.WAIT_PER_NEIGHBOUR * MAX_DESTINATIONS / 4)
    room = Room()
    change_tunnel(room.sender, latency=5.0)
    room.feed(0.8, 3)
    assert room.group_share("b", 3) > MOSTLY
    room.run(2)
    assert room.loss() == 0
