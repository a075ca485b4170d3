"""The sink is the judge in every check of a chain, so it must notice each kind of fault."""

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
