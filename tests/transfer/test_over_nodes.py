"""A file through a chain of real protocol nodes, in virtual time."""

import pytest

from bncd.channel import Channel
from bncd.lab.chain import KEY, Chain
from bncd.lab.wire import WireModel
from bncd.protocol.config import LinkConfig, Rate, TunnelConfig
from bncd.transfer.messages import State
from bncd.transfer.recipient import Terms
from bncd.transfer.streams import UNNAMED
from tests.transfer.nodes import Inbox, Send
from tests.transfer.support import make_file, make_pack

HARSH = Channel(p=0.1, q=0.1, g=0.1, b=0.8)


def transfer(channel, size, *, rate=1e6, latency=1.0, feedback=True, outage=None, seed=1):
    """Returns the sender's view of the file."""
    link = LinkConfig((KEY,), Rate(rate), feedback=feedback, **({} if feedback else {"channel": channel}))
    tunnel = TunnelConfig(latency=latency, bulk=True)
    chain = Chain(WireModel(channel, rate, 0.005), seed=seed, link=link, tunnel=tunnel)
    for host in chain.line[1:]:
        host.start()
    chain.run(1)
    for moment, down in zip(outage or (), (True, False), strict=False):
        chain.at(chain.now + moment, lambda down=down: setattr(chain.forward[2], "down", down))

    (file, data), inbox = make_file(size), Inbox(chain, chain.line[-1])
    send = Send(chain, chain.line[0], {UNNAMED: inbox}, [(file, data)], Terms(latency, feedback)).run(60)
    if not feedback:
        chain.run(latency)
        inbox.work(chain.now)
    assert inbox.storage.published.get(file.name) == data, "the file did not arrive"
    return send.finished[UNNAMED][0]


def test_a_file_crosses_harsh_hops_with_nothing_sent_twice():
    outgoing = transfer(HARSH, 1_000_000)
    assert (outgoing.verdict, outgoing.sent) == (State.STORED, 1_000_000)


@pytest.mark.slow
def test_what_an_outage_loses_is_sent_again():
    outgoing = transfer(HARSH, 1_000_000, outage=(1.5, 4.0))
    assert outgoing.verdict == State.STORED
    assert outgoing.sent > 1_000_000


@pytest.mark.parametrize("size", [1, 500_000])
def test_one_send_is_enough_on_a_one_way_path(size):
    outgoing = transfer(HARSH, size, latency=5.0, feedback=False)
    assert (outgoing.verdict, outgoing.sent) == (None, size)


def test_small_files_on_a_slow_link_take_little_longer_than_their_bytes():
    rate, latency = 6000, 3.0
    link, tunnel = LinkConfig((KEY,), Rate(rate)), TunnelConfig(latency=latency, bulk=True)
    chain = Chain(WireModel(Channel.independent(0), rate, 0.005), hops=1, link=link, tunnel=tunnel)
    near, far = chain.line
    far.start()
    folders = [{b"tree/%d/reading-%d" % (day, n): bytes([n]) * 300 for n in range(64)} for day in range(3)]
    inbox = Inbox(chain, far)
    send = Send(chain, near, {UNNAMED: inbox}, list(map(make_pack, folders)), Terms(latency)).run(60)
    assert len(inbox.storage.published) == 3 * 64
    assert send.seconds(UNNAMED) < 1.6 * 3 * 64 * 300 / rate
