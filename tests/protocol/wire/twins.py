"""A plain Python reading of what the C code does, written for clarity alone."""

from itertools import groupby

from bncd.protocol import wire


def block_of(packet):
    """The flow, the block's number and its description, if the packet is one data frame with a row."""
    if len(packet) <= wire.ROW_AT:
        return None
    kind, length, *block, _, _, _ = wire.DATA_HEADER.unpack_from(packet)
    return block if kind == wire.DATA and wire.FRAME_HEADER.size + length == len(packet) else None


def group_data(packets):
    items = []
    for block, group in groupby(packets, block_of):
        run = list(group)
        items += [(*block, *wire.DATA_HEADER.unpack_from(run[-1])[-2:], run)] if block else run
    return items
