"""A plain Python reading of what the C code does, written for clarity alone."""

from itertools import groupby

from bncd.protocol import wire


def block_of(packet):
    """The flow, the block's number and its description, if the packet is one data frame with a row."""
    if len(packet) <= wire.ROW_AT:
        return None
    kind, length, *block, _, _, _ = wire.DATA_HEADER.unpack_from(packet)
    is_data = kind in (wire.DATA, wire.STAMPED_DATA)
    return block if is_data and wire.FRAME_HEADER.size + length == len(packet) else None


def flags_and_age(packet):
    kind, *_, flags, age = wire.DATA_HEADER.unpack_from(packet)
    return flags | wire.IS_STAMPED * (kind == wire.STAMPED_DATA), age


def group_data(packets):
    items = []
    for is_data, neighbours in groupby(packets, lambda packet: block_of(packet) is not None):
        run = list(neighbours)
        items += by_block(run) if is_data else run
    return items


def by_block(frames):
    groups = {}
    for frame in frames:
        groups.setdefault(tuple(block_of(frame)), []).append(frame)
    return [(*block, *flags_and_age(group[-1]), group) for block, group in groups.items()]
