"""What an end remembers of a stream's counters is bounded, and what it forgets it refuses or challenges."""

from hypothesis import given
from hypothesis import strategies as st

from bncd.protocol.tunnel_key import opener
from bncd.protocol.tunnel_key.keyring import MAX_SPENT, Keyring
from bncd.protocol.tunnel_key.sealer import Sealer
from bncd.protocol.tunnel_key.window import MAX_PAGES, PAGE, Window
from tests.protocol.parts import drops_in, new_context
from tests.protocol.rig import KEY


@given(st.lists(st.tuples(st.integers(0, 4 * PAGE), st.sampled_from([1, 2, 40, PAGE + 1]))))
def test_a_window_takes_a_run_whole_or_not_at_all(runs):
    window, seen = Window(7), set(range(7))
    for first, count in runs:
        run = range(first, first + count)
        is_new = seen.isdisjoint(run)
        assert window.accept(first, count) == is_new
        seen.update(run if is_new else ())
        assert window.end == max(seen) + 1


def test_a_window_refuses_what_it_has_forgotten():
    window = Window(0)
    assert all(window.accept(page * PAGE) for page in range(MAX_PAGES + 1))
    assert (window.accept(0), window.accept(1), window.accept(PAGE + 1)) == (False, False, True)


def test_a_keyring_knows_since_when_it_remembers():
    keyring = Keyring("default", (KEY,), 0)
    for number in range(1, MAX_SPENT + 3):
        keyring.spend(number.to_bytes(16), 9, now=number)
    assert keyring.remembers_since == 2
    assert [keyring.first_unspent(number.to_bytes(16)) for number in (2, 3)] == [0, 9]


def test_what_waits_for_a_grant_is_bounded(monkeypatch):
    monkeypatch.setattr(opener, "MAX_WAITING_BYTES", 10_000)
    context, keyring = new_context(), Keyring("default", (KEY,), 0)
    sealer, end = (
        Sealer(context, keyring, b"a stream", b"", 0),
        opener.Opener(context, keyring, b"a stream", None),
    )
    assert [end.open(sealer.seal([bytes(1000)], 0), 1, 0) for _ in range(50)] == [[]] * 50
    assert (end.waiting, end.take_refused()) == (9, 41)
    end.expire(1, has_memory=True)
    assert (end.waiting_bytes, drops_in(context)) == (0, {"tunnel_unproven": 50})
