from statistics import median

import pytest

from bncd.protocol.link.state import State
from tests.protocol.link.ends import Ends, note
from tests.protocol.rig import CLEAN, HARSH, logged


def watched(ends):
    """Each later change of state, with the seconds from now."""
    link, began, changes = ends.link, ends.now, []
    link.liveness.watch(lambda now: changes.append((link.state, now - began)))
    return changes


@pytest.mark.parametrize("dead", [["forward"], ["back"], ["forward", "back"]])
@pytest.mark.parametrize(("channel", "late_within"), [(CLEAN, 0.2), (HARSH, 0.5)])
@pytest.mark.many_cases
def test_a_link_that_fails_either_way_is_late_then_down_and_then_answers_again(dead, channel, late_within):
    recoveries = []
    for seed in range(1, 8):
        ends = Ends(channel, seed)
        ends.run(60)
        changes = watched(ends)
        for way in dead:
            getattr(ends, way).down = True
        ends.put("traffic", note(1))
        ends.run(10)
        for way in dead:
            getattr(ends, way).down = False
        ends.run(60)
        (late, late_at), (down, down_at), (answering, answering_at), *_ = changes
        assert (late, down, answering) == (State.LATE, State.DOWN, State.ANSWERING)
        assert late_at < late_within
        assert 3 < down_at < 3.5
        assert logged(ends.a, "link down")
        recoveries.append(answering_at - 10)
    assert median(recoveries) < 10


def test_an_idle_link_that_dies_is_down_within_five_seconds_at_both_ends():
    ends = Ends(HARSH)
    ends.forward.down = ends.back.down = True
    ends.run(5)
    assert [host.status().links[0].up for host in (ends.a, ends.b)] == [False, False]


@pytest.mark.slow
def test_an_idle_harsh_link_is_never_down_and_seldom_late():
    ends = Ends(HARSH)
    changes = watched(ends)
    ends.run(1500)
    states = [state for state, _ in changes]
    assert State.DOWN not in states
    assert states.count(State.LATE) <= 2


def test_a_peer_that_never_answers_is_connecting_and_then_down():
    ends = Ends()
    ends.b.kill()
    ends.a.start()
    ends.run(4)
    assert ends.link.state is State.CONNECTING
    ends.run(2)
    assert ends.link.state is State.DOWN
    assert logged(ends.a, "b: no answer")


def test_a_one_way_link_counts_as_answering():
    ends = Ends(feedback=False)
    ends.run(20)
    assert ends.link.state is State.ANSWERING
