import math

from bncd.protocol.link.frame_queue import MAX_FRAMES, FrameQueue
from bncd.protocol.link.timers import Timer, Timers
from tests.protocol.parts import drops_in, new_context


def test_the_earliest_follows_each_change():
    timers, earliest = Timers(), []
    for timer, due in (Timer.PROBE, 5), (Timer.REPORT, 3), (Timer.REPORT, 9), (Timer.PROBE, math.inf):
        timers.set(timer, due)
        earliest.append(timers.earliest)
    timers.stop(Timer.REPORT)
    assert [*earliest, timers.earliest] == [5, 3, 5, 9, math.inf]


def test_expired_timers_are_served_by_rank_and_not_by_age():
    timers = Timers()
    timers.set(Timer.PROBE, 1)
    timers.set(Timer.HELLO, 2)
    assert [timers.first_expired(now) for now in (0, 1, 2)] == [None, Timer.PROBE, Timer.HELLO]


def test_queued_frames_share_packets_and_keep_their_timer_due_until_the_last_has_left():
    timers = Timers()
    queue = FrameQueue(new_context(), timers)
    for frame in b"aaaa", b"bbbb", b"cccc":
        queue.push(frame, 10)
    assert (queue.take(10), timers.first_expired(0)) == (b"aaaabbbb", Timer.FRAMES)
    assert (queue.take(10), timers.first_expired(0)) == (b"cccc", None)


def test_frames_that_are_too_long_or_too_many_are_counted():
    context = new_context()
    queue = FrameQueue(context, Timers())
    for frame in [b"too long"] + [b"a"] * (MAX_FRAMES + 2):
        queue.push(frame, 5)
    assert drops_in(context) == {"too_big": 1, "queue_full": 2}
