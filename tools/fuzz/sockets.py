"""The daemon's C loops: grouping a run, and sending and receiving it on loopback."""

import socket

from bncd.daemon.io import _native

SIZE_BYTES = 8  # of a size_t
SIZES = [0, 1, 3, 4, 4, 4, 1200, 1200]


def some_messages(data):
    def message():
        return data.ConsumeBytes(3).ljust(1200)[: data.PickValueInList(SIZES)]

    return [message() for _ in range(data.ConsumeIntInRange(0, 5))] * data.PickValueInList([1, 15])


def with_oddity(data, messages):
    return messages + data.PickValueInList([[], [], [], [None], ["text"], [bytearray(4)]])


def group(data):
    messages, size = with_oddity(data, some_messages(data)), data.ConsumeIntInRange(-1, 5)
    try:
        runs = _native.group_by_prefix(messages, size)
    except (TypeError, ValueError):
        assert size < 0 or not isinstance(messages[-1], bytes)
        return
    prefixes = {message[:size] for message in messages}
    assert runs == {prefix: [each for each in messages if each[:size] == prefix] for prefix in prefixes}


def send_and_receive(data):
    """Only the control message's length is made up, never an address, so nothing leaves loopback."""
    with socket.socket(type=socket.SOCK_DGRAM) as own:
        own.bind(("127.0.0.1", 0))
        own.sendto(b"", own.getsockname())
        (usual,), _ = _native.receive_many(own.fileno(), 1)
        length = data.PickValueInList([bytes([data.ConsumeUInt(1)]), data.ConsumeBytes(SIZE_BYTES)])
        ends = data.PickValueInList([usual, usual, usual, usual[:-1], length + usual[len(length) :]])

        packets, skip = some_messages(data), data.PickValueInList([0, 0, 1, 3, -1])
        try:
            sent = _native.send_many(own.fileno(), with_oddity(data, packets), ends, skip, data.ConsumeBool())
        except (TypeError, ValueError):
            return
        limit = data.ConsumeIntInRange(-1, 100)
        runs, _ = _native.receive_many(own.fileno(), limit)
        assert sent == len(packets) or ends != usual
        assert runs.get(usual, []) == [packet[skip:] for packet in packets[:sent]][: max(limit, 0)]


def run(data):
    data.PickValueInList([group, send_and_receive])(data)
