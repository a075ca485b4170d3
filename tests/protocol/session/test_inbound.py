from random import Random

from bncd.lab.chain import KEY
from bncd.protocol.context import Context
from bncd.protocol.session.inbound import Session
from bncd.protocol.session.sealing import Sealer, session_cipher
from bncd.protocol.wire import COUNTER_START


def test_a_packet_that_was_held_back_for_seconds_is_refused():
    context = Context(Random(1).randbytes)
    packets = Sealer(KEY, context.entropy).seal([b"a", b"b", b"c"])
    prefix = packets[0][:COUNTER_START]
    session = Session(context, prefix, KEY, session_cipher(KEY, prefix).decrypt, 0, 0)
    assert session.open(packets, 2, 0)[0] == [b"c"]
    session.review(0)
    session.review(2)
    assert session.open(packets[:1], 0, 2)[0] == [b"a"]
    session.review(4)
    assert session.open(packets[1:2], 0, 4)[0] == []
