"""What the tests of single parts share."""

from random import Random

from bncd.channel import Channel
from bncd.protocol import wire
from bncd.protocol.config import Route
from bncd.protocol.context import Context
from bncd.protocol.flow.block import Block
from bncd.protocol.link.link import Link
from bncd.protocol.session.inbound import Session
from bncd.protocol.session.sealing import Sealer, session_cipher
from tests.protocol.rig import KEY, LINK

ROUTE = Route(("peer", 1))


def new_context(seed=1):
    return Context(Random(seed).randbytes)


def drops_in(context):
    return {str(reason): count for reason, count in context.drops.items() if count}


def notices(context):
    return [notice.text for notice in context.take_output()[2]]


def session_with_packets(context, count):
    """A session that has heard nothing yet, and its sender's first packets."""
    packets = Sealer(KEY, context.entropy).seal([str(counter).encode() for counter in range(count)])
    prefix = packets[0][: wire.COUNTER_START]
    return Session(context, prefix, KEY, session_cipher(KEY, prefix).decrypt, 0, 0), packets


def new_link(context, config=LINK):
    return Link(context, "peer", config, 0, is_inbound=False)


def link_estimate(channel=Channel.independent(0), **changes):  # noqa: B008
    return new_link(new_context()).estimate._replace(channel=channel, loss=channel.loss, **changes)


def report(read, **changes):
    return wire.Report(b"sess", read, 0, 0, 0, 0, 0, bytes(10), 2)._replace(**changes)


def full_block(number=0, batch_size=8, block_size=1, born=0.0):
    size = batch_size * block_size
    block = Block(
        number, wire.Description(batch_size, block_size, 1.0, size, bytes(10)), born, born + 1, born
    )
    block.place([bytes([row]) * 100 for row in range(size)])
    return block
