import json
import logging

from bncd.daemon.status.events import MAX_EVENTS, VERDICTS, Events
from bncd.daemon.status.history import SPAN_SECONDS, STEP_SECONDS, STEPS, History, last_hour
from bncd.daemon.status.recorder import STATES, Recorder
from bncd.daemon.status.tunnel_watch import Verdict
from bncd.daemon.status.turns import gather, to_json


async def test_the_last_hour_is_kept_with_its_gaps_and_no_more():
    history = History(4)
    for seconds in range(STEP_SECONDS, 2 * SPAN_SECONDS + 1, STEP_SECONDS):
        if not 7000 < seconds <= 7100:
            history.record("link", {"time": seconds, "never": None}, seconds)
    (series,) = (await gather(history.read(last_hour(2 * SPAN_SECONDS + 10))))["link"].values()
    assert len(series) == STEPS
    assert series == [None if 7000 < each <= 7100 or each > 7200 else each for each in range(3615, 7215, 5)]


def test_subjects_that_have_gone_make_room_and_are_forgotten_after_their_hour():
    history = History(3)
    for number in range(10):
        history.record("steady", {"loss": 0}, number)
        history.record(f"caller-{number}", {"loss": 0}, number)
    assert set(history.read(range(0))) == {"steady", "caller-8", "caller-9"}
    for seconds in (3700, 3705):
        history.record("steady", {"loss": 0}, seconds)
    assert set(history.read(range(0))) == {"steady"}


async def test_an_outage_shorter_than_a_step_shows():
    recorder = Recorder()
    for second in range(1, 16):
        verdict = Verdict("failing" if second == 7 else "delivering", "none", "", 0)
        await recorder.review({"feed": verdict}, [], second)
    states = recorder.tunnels.read(last_hour(15))["feed"]["state"]()
    assert [STATES[place] for place in states] == ["delivering", "failing", "delivering"]


def test_chatter_is_folded_and_bounded_and_cannot_push_out_a_verdict():
    moments = iter(range(10_000))
    events = Events(lambda: next(moments))

    def say(text, logger="bncd"):
        events.handle(logging.makeLogRecord({"name": logger, "msg": text, "levelname": "INFO"}))

    say("Not delivering", VERDICTS)
    for number in range(1000):
        say(f"line {number}")
        say("no answer")
    kept = events.since(0)
    assert len(kept) == MAX_EVENTS + 1
    assert (kept[0].text, kept[0].is_verdict) == ("Not delivering", True)
    assert (kept[-1].text, kept[-1].times, kept[-1].first_seconds, kept[-1].seconds) == (
        "no answer",
        1000,
        2,
        2000,
    )
    assert len(events.since(1999)) == 2


async def test_an_answer_in_turns_is_the_same_as_whole():
    answer = {'na"me': [lambda: {"a": [1, None]}, "é"], "empty": {}, "none": []}
    whole = {'na"me': [{"a": [1, None]}, "é"], "empty": {}, "none": []}
    assert json.loads(await to_json(answer)) == await gather(answer) == whole
