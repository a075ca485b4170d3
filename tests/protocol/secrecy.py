"""Shows what a link's recording gives away."""

from contextlib import suppress

from cryptography.exceptions import InvalidTag

from bncd.lab.chain import KEY, Chain
from bncd.lab.wire import WireModel
from bncd.protocol import wire
from bncd.protocol.session.sealing import session_cipher
from tests.protocol.rig import (
    CLEAN,
    RATE,
)

TELLS_NOTHING = {wire.HELLO, wire.CHALLENGE, wire.PING, wire.REPORT}


def unstarted(channel=CLEAN, seed=1, delay=0.005):
    return Chain(WireModel(channel, RATE, delay), 1, seed)


def read_with_the_key_file(recording):
    """The kinds of frame that a thief gets, who tries the shared key on each packet in either version."""
    kinds = set()
    for packet in recording:
        for prefix in packet[:10], recording[0][:2] + packet[2:10]:
            with suppress(InvalidTag):
                frames = session_cipher(KEY, prefix).decrypt(packet[2:14], packet[14:], None)
                kinds |= {kind for kind, _ in wire.split_frames(frames)}
    return kinds


def secrecy(chain):
    return [host.status().links[0].forward_secrecy for host in chain.line]
