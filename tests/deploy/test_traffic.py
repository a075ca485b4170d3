"""The sink is the judge in every check of a chain, so it must notice each kind of fault."""

from types import SimpleNamespace

import pytest

from tests.deploy.support import DEPLOY, load

traffic = load(DEPLOY / "lab/traffic.py")


def datagram(number, run=b"r1"):
    return traffic.datagram(run, number, 100)


@pytest.mark.parametrize(
    ("datagrams", "tally"),
    [
        ([datagram(n) for n in (0, 1, 2)], (3, 0, 0, 0)),
        ([datagram(n) for n in (0, 3, 1)], (3, 1, 0, 0)),
        ([datagram(n) for n in (0, 1, 0)], (2, 0, 1, 0)),
        ([datagram(n) for n in (500, 499, 501)], (3, 0, 0, 0)),
        ([datagram(0), datagram(1), datagram(0, b"r2")], (3, 0, 0, 0)),
        ([datagram(0)[:-1], b"", datagram(1) + b"\0"], (0, 0, 0, 3)),
    ],
    ids=["whole", "a gap and a straggler", "repeated", "a late start", "a new source", "damaged"],
)
def test_the_sink_counts(datagrams, tally):
    sink = traffic.Sink()
    for each in datagrams:
        sink.take(each)
    assert tuple(sink.tally().values()) == tally


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    clock.time = clock.monotonic = lambda: clock.now
    monkeypatch.setitem(traffic.Sink.take.__globals__, "time", clock)
    return clock


def test_the_sink_times_datagrams_and_counts_through_an_outage(clock):
    sink = traffic.Sink()

    def arrive(number):
        clock.now = number / 100 + 0.25
        sink.take(traffic.stamped(b"r1", number, 1200, number / 100, per_second=100))

    assert sink.report()["missing"] is None
    for number in range(100):
        arrive(number)
    assert [sink.report()[name] for name in ("delay_p50_seconds", "missing")] == [0.25, 0]
    clock.now += 5
    outage = sink.report()
    assert (outage["missing"], outage["delay_p50_seconds"]) == (pytest.approx(400, abs=1), None)
    arrive(600)
    assert sink.report()["missing"] == 500


def test_damage_to_the_stamp_is_damage():
    sink, whole = traffic.Sink(), traffic.stamped(b"r1", 0, 100, 5.0, 100)
    sink.take(whole[:-10] + bytes([whole[-10] ^ 1]) + whole[-9:])
    assert (len(whole), sink.tally()["damaged"]) == (100, 1)
