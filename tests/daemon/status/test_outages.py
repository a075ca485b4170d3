"""What each end of a chain records of a break, and what it blames, in virtual time."""

import re

import pytest

from bncd.channel import Channel
from bncd.daemon.status.tunnel_watch import TunnelWatch
from tests.daemon.status.watched import Watched
from tests.protocol.rig import offer, started


def cut(chain, hop, seconds):
    ends = f"n{hop - 1}", f"n{hop}"
    chain.cut(*ends)
    chain.at(chain.now + seconds, lambda: chain.cut(*ends, down=False))


def all_said(watched, name, seconds):
    texts = []
    for _ in range(seconds):
        watched.run(1)
        texts.append(watched.watches[name].verdict.text)
    return " ".join(texts)


@pytest.mark.parametrize(("hop", "end"), [(1, "n3"), (2, "n0")])
def test_a_brief_cut_is_blamed_on_its_own_hop_and_recorded_once(caplog, hop, end):
    chain = started(hops=3)
    chain.forward[2].change(channel=Channel.independent(0.04))
    watched = Watched(chain, caplog)
    offer(chain, 0.02, 25)
    watched.run(7)
    cut(chain, hop, 3)
    said = all_said(watched, end, 16)
    assert re.search(rf"\d% is lost, since hop {hop}, from n{hop - 1} to n{hop}, was silent for 3 s", said)
    assert not re.search("latency|hop 3|more is offered", said)
    for name in "n0", "n3":
        (outage,) = watched.watches[name].verdict.outages
        assert re.match(rf"An outage of 3 s ended 1\d s ago. Its cause: hop {hop}, ", outage)
        assert sum("An outage of 3 s" in line for line in watched.log(name)) == 1
        assert watched.watches[name].verdict.state == "delivering"


def test_a_cut_that_has_not_ended_is_not_yet_recorded_and_counts_as_one_outage(caplog):
    chain = started(hops=2)
    watched = Watched(chain, caplog)
    offer(chain, 0.01, 25)
    watched.run(2)
    cut(chain, 2, 8)
    watched.run(8)
    assert not any(watch.verdict.outages for watch in watched.watches.values())
    watched.run(6)
    assert [len(watch.verdict.outages) for watch in watched.watches.values()] == [1, 1, 1]


def test_the_destination_records_a_break_of_the_first_hop_and_no_delay_for_what_it_lost(caplog):
    chain = started(hops=3)
    watched = Watched(chain, caplog)
    offer(chain, 0.02, 30)
    watched.run(3)
    cut(chain, 1, 15)
    watched.run(12)
    watched.says("n3", "waiting", "stops at hop 1, from n0 to n1")
    watched.run(5)
    assert watched.watches["n3"].verdict.delay < 1  # the latency
    (outage,) = watched.watches["n3"].verdict.outages
    assert re.match(r"An outage of 1[56] s .* stops at hop 1, from n0 to n1", outage)


def test_a_destination_that_starts_late_does_not_call_the_path_lossy(caplog):
    chain = started(hops=2)
    chain.line[2].kill()
    offer(chain, 0.02, 20)
    chain.run(3)
    chain.line[2].start()
    watched = Watched(chain, caplog)
    chain.run(1.5)  # a daemon's first look comes after its first packets
    watched.watches["n2"] = TunnelWatch("n2", chain.now - 1.5)
    assert "lost" not in all_said(watched, "n2", 6)
    assert chain.line[2].status().tunnels[0].counters.lost > 10


def test_what_a_restart_loses_is_blamed_on_neither_a_hop_nor_the_latency(caplog):
    chain = started(hops=2)
    watched = Watched(chain, caplog)
    offer(chain, 0.02, 20)
    watched.run(6)
    chain.line[2].start()
    said = all_said(watched, "n0", 8)
    assert "no hop shows a fault" in said
    assert not re.search("latency|most likely", said)
    assert [path.worst for path in watched.paths("n0")] == [None]
