"""Two ends of a key exchange, with no link around them to start it afresh."""

from random import Random

import pytest

from bncd.protocol import wire
from bncd.protocol.context import Context
from bncd.protocol.session.exchange import ANSWER_TIMEOUT, KeyExchange
from bncd.protocol.session.inbound import Session
from bncd.protocol.session.sealing import Sealer

KEY, STEP = bytes(32), 0.1


class End:
    def __init__(self, rng):
        self.sealer = Sealer(KEY, rng.randbytes)
        self.exchange = KeyExchange(rng.randbytes, self.sealer, 0)
        self.exchange.switch(0, on=True)
        self.as_heard = Session(Context(rng.randbytes), bytes(2) + self.sealer.session, KEY, None, 0, 0)

    @property
    def prefix(self):
        return self.sealer.ephemeral and self.sealer.ephemeral.prefix(self.sealer.session)

    def speak(self, other, now, *, is_heard):
        message = self.exchange.message(0.01, 0.5, now) if now >= self.exchange.due else b""
        if is_heard:
            if self.prefix and self.prefix == other.exchange.awaited:
                other.exchange.on_confirmed(now)
            hello = wire.Hello(bytes(8), True, 1400, bytes(8), bytes(8), 0, 1, message)
            other.exchange.on_hello(hello, self.as_heard, now)


@pytest.mark.parametrize("seed", range(5))
def test_both_ends_get_a_key_however_the_two_directions_have_failed_before(seed):
    rng = Random(seed)
    for _ in range(40):
        one, other, now = End(rng), End(rng), 0.0
        spells = [rng.choice([(True, False), (False, True), (False, False)]) for _ in range(4)]
        for forward, back in [*spells, (True, True), (True, True)]:
            seconds = ANSWER_TIMEOUT if forward and back else rng.choice([STEP, 1, ANSWER_TIMEOUT + 1])
            for _ in range(round(seconds / STEP)):
                now += STEP
                one.speak(other, now, is_heard=forward)
                other.speak(one, now, is_heard=back)
        assert one.prefix
        assert other.prefix
        assert one.as_heard.keys.cipher(one.prefix)
        assert other.as_heard.keys.cipher(other.prefix)
