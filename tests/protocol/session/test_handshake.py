import math
from itertools import pairwise

import pytest

from bncd.protocol import wire
from bncd.protocol.config import LinkConfig
from bncd.protocol.session.handshake import FIRST_RETRY, Handshake, State
from tests.protocol.parts import new_context
from tests.protocol.rig import KEY

PEER = wire.Hello(b"the peer", True, 1400, b"a nonce.", bytes(8), wire.ALWAYS_SET, 1)


@pytest.fixture
def handshake():
    return Handshake(new_context(), KEY, wire.ALWAYS_SET, 0)


def next_hello(handshake, **settings):
    link = LinkConfig((KEY,), **settings)
    return wire.Hello.unpack(handshake.hello(link, 0, handshake.due)[wire.FRAME_HEADER.size :])


def test_a_hello_gives_the_terms_of_the_link(handshake):
    hello = next_hello(handshake, feedback=False, mtu=600, keepalive=2.5)
    assert (hello.feedback, hello.mtu, hello.features, hello.keepalive) == (False, 600, wire.ALWAYS_SET, 3)


@pytest.mark.parametrize("keepalive", [1, 25])
def test_hellos_start_at_once_and_slow_down_to_two_in_a_keepalive(handshake, keepalive):
    moments = []
    for _ in range(60):
        moments.append(handshake.due)
        next_hello(handshake, keepalive=keepalive)
    gaps = [round(late - early, 9) for early, late in pairwise(moments)]
    assert (moments[0], gaps[0], gaps[-1]) == (0, FIRST_RETRY, keepalive / 2)
    assert gaps == sorted(gaps)


def test_a_challenge_is_echoed_at_once_until_a_report_comes(handshake):
    assert (handshake.state, next_hello(handshake).echo) == (State.GREETING, bytes(8))
    handshake.on_challenge(wire.Challenge(handshake.sealer.session, b"echo me.", b"the peer"), 5)
    assert (handshake.state, handshake.due, handshake.peer_node) == (State.ECHOING, 5, b"the peer")
    assert next_hello(handshake).echo == next_hello(handshake).echo == b"echo me."
    handshake.on_report()
    assert (handshake.state, handshake.due) == (State.TRUSTED, math.inf)


def test_only_a_new_process_of_the_peer_is_greeted_again(handshake):
    handshake.on_hello(PEER, 1)
    assert next_hello(handshake).echo == PEER.nonce
    handshake.on_report()
    handshake.on_hello(PEER._replace(mtu=600), 2)
    assert (handshake.state, handshake.peer.mtu) == (State.TRUSTED, 600)
    handshake.on_hello(PEER._replace(node=b"restart.", nonce=b"another."), 3)
    assert (handshake.due, next_hello(handshake).echo) == (3, b"another.")


def test_a_spent_nonce_is_offered_no_more(handshake):
    offered = next_hello(handshake).nonce
    assert offered == handshake.nonce
    handshake.spend_nonce(0)
    assert next_hello(handshake).nonce == handshake.nonce != offered


@pytest.mark.parametrize("ending", [Handshake.on_report, Handshake.retire])
def test_a_new_session_has_its_own_id_and_must_earn_trust(handshake, ending):
    former = handshake.sealer
    former.seal([b"frames"])
    ending(handshake)
    assert handshake.due == math.inf
    handshake.start(b"n" * 32, 7)
    assert (handshake.state, handshake.due, handshake.sealer.counter) == (State.GREETING, 7, 0)
    assert handshake.sealer.session != former.session
