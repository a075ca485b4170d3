"""What the tests of single parts share."""

from random import Random

from bncd.channel import Channel
from bncd.protocol import wire
from bncd.protocol.config import Route
from bncd.protocol.context import Context
from bncd.protocol.flow.block import Block
from bncd.protocol.link.link import Link
from bncd.protocol.session._native import seal_run
from bncd.protocol.session.inbound import Inbound
from bncd.protocol.session.keys import Indices, Key, shared_key
from tests.protocol.rig import KEY, LINK

ROUTE = Route(("peer", 1))
_KEY = Key(b"idx", KEY, shared_key(KEY))
OPENER = _KEY.decrypt, _KEY.prefix


def new_context(seed=1):
    return Context(Random(seed).randbytes)


def drops_in(context):
    return {str(reason): count for reason, count in context.drops.items() if count}


def notices(context):
    return [notice.text for notice in context.take_output()[2]]


def session_with_packets(context, count):
    """The receiver of a link that has heard nothing yet, and the first packets, which `OPENER` opens."""
    return Inbound(context, 0, 0), seal_run(
        _KEY.encrypt, _KEY.prefix, 0, [b"%d" % each for each in range(count)]
    )


def new_link(context, config=LINK):
    return Link(
        context,
        "peer",
        config,
        0,
        is_inbound=False,
        indices=Indices(context.entropy),
        on_peer=lambda *_: None,
    )


def link_estimate(channel=Channel.independent(0), **changes):  # noqa: B008
    return new_link(new_context()).estimate._replace(channel=channel, loss=channel.loss, **changes)


def report(read, **changes):
    return wire.Report(read, 0, 0, 0, 0, 0, bytes(10), 2, 2)._replace(**changes)


def full_block(number=0, batch_size=8, block_size=1, born=0.0):
    size = batch_size * block_size
    block = Block(
        number, wire.Description(batch_size, block_size, 1.0, size, bytes(10)), born, born + 1, born
    )
    block.place([bytes([row]) * 100 for row in range(size)])
    return block


OPENING = wire.Open(b"a stream", "default", trail=(b"a source",))
