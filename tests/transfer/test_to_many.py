"""Files to several members of a mesh, in virtual time. The sender enters it at the member `s`."""

from dataclasses import replace

import pytest

from bncd.channel import Channel
from bncd.lab.chain import KEY, TUNNEL
from bncd.lab.graph import Graph
from bncd.lab.wire import WireModel
from bncd.protocol.config import Ending, LinkConfig, NodeConfig, TunnelConfig
from bncd.reliable.spans import Span
from bncd.transfer.messages import Report, State
from bncd.transfer.recipient import Terms
from bncd.transfer.sender import Sender
from tests.transfer.nodes import Inbox, Send
from tests.transfer.support import make_file

RATE, SIZE, TERMS = 250_000, 1_000_000, Terms(latency=3.0)
FAST, SLOW = (WireModel(Channel.independent(0), rate, 0.005) for rate in (RATE, RATE / 3))
LOSSY = replace(FAST, channel=Channel.independent(0.2))
STAR = dict.fromkeys(["sr", "ra", "rb", "rc"], FAST)
ONE_COPY = 1.35  # with the headers, the queries and the links' own traffic
UNHINDERED = 2.3 * SIZE / RATE  # seconds, with the start and one wait; the slow link takes over 3 times
FILE = [make_file(SIZE)]
FOLDER = [make_file(SIZE // 100, b"%d" % number, number) for number in range(100)]


class Site(Graph):
    def __init__(self, edges, names="abc", seed=1, invited=False):
        ending = {TUNNEL: TunnelConfig(ending=Ending(takes_files=True))}
        super().__init__(edges, seed, tunnels=dict.fromkeys(names, ending), invited=invited)
        self.inboxes = {name: Inbox(self, self.hosts[name]) for name in names}
        self.start()
        self.settle()
        link, tunnel = LinkConfig((KEY,)), TunnelConfig(starts=True, bulk=True, latency=TERMS.latency)
        invitation = self.hosts["s"].config.invitation
        client = NodeConfig(link, {"s": link}, {TUNNEL: tunnel}, is_map_client=True, invitation=invitation)
        self.add_host("send", client)
        self.connect("send", "s", WireModel(Channel.independent(0), 100e6, 0.0001))

    def send_files(self, parcels, **options):
        self._before = {pair: way.bytes for pair, way in self.ways.items()}
        return Send(self, self.hosts["send"], self.inboxes, parcels, TERMS, **options)

    def copies(self, link):
        """Of SIZE, that the link has carried since the latest send began."""
        return (self.ways[tuple(link)].bytes - self._before[tuple(link)]) / SIZE

    def holders(self, parcels):
        wanted = {file.name: data for file, data in parcels}
        return "".join(name for name, inbox in self.inboxes.items() if inbox.storage.published == wanted)


@pytest.mark.slow
def test_each_lossy_link_carries_one_copy_and_its_own_repair():
    site = Site(dict.fromkeys(STAR, LOSSY), invited=True)
    site.send_files(FILE).run(30)
    assert site.holders(FILE) == "abc"
    assert max(map(site.copies, STAR)) < ONE_COPY / 0.8


@pytest.mark.parametrize("parcels", [FILE, FOLDER], ids=["file", "folder"])
@pytest.mark.slow
def test_members_behind_a_slow_link_hold_up_no_other_and_share_that_link(parcels):
    site = Site({"sr": FAST, "ra": FAST, "rb": SLOW, "bc": FAST})
    send = site.send_files(parcels).run(60)
    assert site.holders(parcels) == "abc"
    assert send.seconds("a") < UNHINDERED
    assert site.copies("ra") < ONE_COPY
    assert site.copies("rb") < 1.3 * ONE_COPY  # for some seconds it also brings what only `a` has asked for


@pytest.mark.slow
def test_an_absent_member_holds_up_no_other_and_is_served_alone_when_it_returns():
    site, parcels = Site(STAR), FOLDER
    site.hosts["c"].kill()
    send = site.send_files(parcels).run(UNHINDERED)
    assert site.holders(parcels) == "ab"
    site.hosts["c"].start()
    send.run(30)
    assert site.holders(parcels) == "abc"
    assert max(map(site.copies, ["ra", "rb", "rc"])) < ONE_COPY


def test_a_member_that_stays_busy_is_waited_for_only_once():
    sender, (file, _) = Sender(TERMS, 1, 0), FILE[0]
    for name in "ab":
        sender.admit(name, 0)
    sender.offer(0, file, None, 0)
    waits = []
    for now in (tick / 20 for tick in range(100)):
        sender.receive("a", Report(file, 0, State.RECEIVING, 0, SIZE, (Span(0, SIZE),)), now)
        sender.receive("b", Report(file, 0, State.BUSY), now)
        sender.review(now)
        waits += [now] * (sender.next_span(now) is None)
    assert max(waits) == pytest.approx(TERMS.latency / 2, abs=0.1)
    assert sender.audience.members == ("a",)


@pytest.mark.slow
def test_a_rerun_sends_only_what_each_lacks():
    site, parcels = Site(STAR), FILE
    site.send_files(parcels).run(SIZE / RATE)
    site.inboxes["a"].storage.published = {file.name: data for file, data in parcels}
    site.inboxes["a"].receiver.close()
    site.hosts["send"].kill()
    site.run(1)
    site.send_files(parcels).run(30)
    assert site.holders(parcels) == "abc"
    assert site.copies("ra") < 0.05
    assert site.copies("sr") < 0.6


def test_more_members_than_one_tree_takes_are_served_in_turns():
    site, parcels = Site(STAR), [make_file(SIZE // 5)]
    site.send_files(parcels, most_at_once=2).run(30)
    assert site.holders(parcels) == "abc"
    assert 2 / 5 < site.copies("sr") < 2 / 5 * ONE_COPY
