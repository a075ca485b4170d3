import pytest

from bncd.protocol import wire
from bncd.protocol.session import table as sessions
from bncd.protocol.session.sealing import Sealer
from tests.protocol.parts import ROUTE, drops_in, new_context
from tests.protocol.rig import KEY, frames_of


class Listener:
    def __init__(self):
        self.context = new_context()
        self.table = sessions.SessionTable(self.context)
        self.table.use_keys([b"o" * 32, KEY])

    def packets(self, count=1, key=KEY):
        """Of a new session."""
        return Sealer(key, self.context.entropy).seal([wire.ping()] * count)

    def hear(self, packet, now=0):
        return self.table.authenticate(packet, ROUTE, now)

    def challenge(self, packet, now=0, size=100):
        return self.table.challenge(self.hear(packet, now).session, size, ROUTE, now)


@pytest.fixture
def listener():
    return Listener()


def test_a_packet_under_any_known_key_is_opened_as_unverified(listener):
    for key in KEY, b"o" * 32:
        unverified = listener.hear(listener.packets(3, key)[2])
        assert (unverified.session.key, unverified.counter, unverified.frames) == (key, 2, wire.ping())


def test_any_other_is_counted_by_its_fault(listener):
    [good], [foreign] = listener.packets(), listener.packets(key=b"x" * 32)
    assert [listener.hear(each) for each in (good[:30], b"\3" + good[1:], good + b"?", foreign)] == [None] * 4
    assert drops_in(listener.context) == {"malformed": 1, "version": 1, "authentication": 1, "unknown_key": 1}


def test_a_challenge_is_neither_longer_than_its_cause_nor_frequent_and_keeps_its_nonce(listener):
    [packet] = listener.packets()
    assert listener.challenge(packet, size=len(packet) - 1) is None
    first = listener.challenge(packet, size=len(packet))
    assert listener.challenge(packet, 0.001) is None
    assert frames_of(listener.challenge(packet, 1)) == frames_of(first)
    [(_, body)] = frames_of(first)
    assert wire.Challenge.unpack(body)[:2] == (packet[2:10], listener.hear(packet).session.nonce)


@pytest.mark.parametrize("cause", ["age", "crowding"])
def test_an_unanswered_challenge_is_forgotten(listener, cause):
    [packet] = listener.packets()
    listener.challenge(packet)
    nonce = listener.hear(packet).session.nonce
    if cause == "age":
        listener.table.prune(lambda *_: True, sessions.CHALLENGE_LIFETIME)
    else:
        for _ in range(sessions.MAX_UNVERIFIED):
            listener.challenge(*listener.packets())
    assert listener.hear(packet).session.nonce != nonce


def test_a_session_is_trusted_only_from_the_packet_that_proved_it(listener):
    packets = listener.packets(4)
    session = listener.table.trust(listener.hear(packets[2]), "owner", 0)
    assert listener.table.trusted == {packets[0][:10]: (session, "owner")}
    assert len(session.open(packets, 0, 0)[0]) == 2


def test_a_retired_session_is_unverified_again_but_not_for_what_it_has_sent(listener):
    packets = listener.packets(3)
    listener.table.trust(listener.hear(packets[0]), "owner", 0).open(packets[:2], 0, 0)
    listener.table.prune(lambda _, owner: owner != "owner", 0)
    assert not listener.table.trusted
    assert [listener.hear(packet) is not None for packet in packets] == [False, False, True]


def test_an_owner_keeps_only_its_latest_sessions(listener):
    owners = ["other"] + ["owner"] * (sessions.SESSIONS_PER_OWNER + 2)
    trusted = [listener.table.trust(listener.hear(*listener.packets()), owner, 0) for owner in owners]
    assert [session for session, _ in listener.table.trusted.values()] == [trusted[0], *trusted[3:]]


def test_a_key_that_is_taken_away_opens_nothing_more_of_a_challenged_session(listener):
    [packet] = listener.packets()
    listener.challenge(packet)
    listener.table.use_keys([b"o" * 32])
    assert listener.hear(packet) is None
