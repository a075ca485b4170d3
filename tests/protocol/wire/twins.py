"""A plain Python reading of what the C code does, written for clarity alone."""

from contextlib import suppress

from bncd.protocol import wire

BATCH_MASK = 0x1F  # of the flags
IS_CODED = 0x80  # in the form, beside the number of coefficients that follow; without it, the row's index


def pack_data(label, block, description, flags, age, coefficients, content):
    used = coefficients.rstrip(b"\0")
    is_uncoded = used.lstrip(b"\0") == b"\1"
    form, used = (len(used) - 1, b"") if is_uncoded else (IS_CODED | len(used), used)
    return wire.DATA_HEADER.pack(wire.DATA, label, block, description, flags, age, form) + used + content


def data_frame_of(packet):
    """The packet's data frame, if it has one with a row."""
    with suppress(wire.MalformedError):
        for kind, body in wire.split_frames(packet):
            if kind == wire.DATA and len(body) >= wire.DATA_HEADER.size:
                return wire.frame(kind, body)
    return None


def group_data(packets):
    controls, groups = [], {}
    for packet in packets:
        frame = data_frame_of(packet)
        if frame != packet:
            controls.append(packet.removesuffix(frame or b""))
        if frame:
            groups.setdefault(wire.DATA_HEADER.unpack_from(frame)[1:4], []).append(frame)
    return controls, [(*wire.DATA_HEADER.unpack_from(group[-1])[1:6], group) for group in groups.values()]
