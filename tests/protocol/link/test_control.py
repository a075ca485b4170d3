"""What control packets cost: wake-ups, packets of their own, and probes."""

from statistics import median

import pytest

from bncd.protocol import wire
from bncd.protocol.link.outbox import MOST_COPIES
from bncd.protocol.link.sender import Sender
from bncd.protocol.wire.receipts import RECEIPT
from tests.protocol.link.ends import NOTE, Ends, note
from tests.protocol.rig import CLEAN, MILD, carried, frames_of, link_of, offer, record, started


def kinds_in(packets):
    return [{kind for kind, _ in frames_of(packet)} for packet in packets]


def test_an_idle_link_is_polled_only_for_its_keepalive(monkeypatch):
    ends, polls, usual = Ends(keepalive=5), [], Sender.poll
    monkeypatch.setattr(Sender, "poll", lambda *arguments: polls.append(usual(*arguments)))
    assert ends.packets_during(52) == 20
    assert len(polls) <= 40  # to ask, to hear that, to answer and to hear that


@pytest.mark.parametrize(("keepalive", "slowest"), [(1, 0.5), (3, 1.5)])
def test_probes_come_fast_through_a_burst_and_slowly_on_a_dead_link(keepalive, slowest):
    ends, moments = Ends(keepalive=keepalive), []
    ends.forward.down = True
    usual = ends.link.sender.control.note_probe
    ends.link.sender.control.note_probe = lambda *arguments: moments.append(ends.now) or usual(*arguments)
    began = ends.now
    ends.put("traffic", note(1))
    ends.run(15 * keepalive)
    assert moments[9] - began < 0.1
    assert moments[-1] - moments[-2] == pytest.approx(slowest)


@pytest.mark.parametrize("channel", [CLEAN, MILD])
def test_frames_that_go_against_the_data_ride_in_reports_and_their_receipts_on_data(channel):
    def packets(with_frames):
        chain = started(channel, 1)
        offer(chain, 0.6, 8)
        chain.run(3)
        link = chain.line[1].node._peers.links[0]
        before = chain.forward[0].packets + chain.back[0].packets
        for number in range(100):
            if with_frames:
                link.outbox.put("status", note(number, 300), chain.now, within=0.1)
            chain.run(0.04)
        sent = chain.forward[0].packets + chain.back[0].packets - before
        chain.run(0.5)
        assert "status" not in link.outbox
        return sent

    assert packets(with_frames=True) < 1.04 * packets(with_frames=False)


def test_short_rows_carry_the_reports_on_the_data_that_they_answer():
    chain = started(CLEAN, 1)
    packets = record(chain.back[0])
    assert carried(chain, 0.004, 3, size=100, echo=True).loss() == 0
    assert sum(kinds >= {RECEIPT, wire.REPORT, wire.RANKS, wire.DATA} for kinds in kinds_in(packets)) > 30


def test_a_slow_clean_link_is_not_probed_while_a_full_packet_is_still_crossing():
    chain = started(CLEAN, 1, rate=25_000)
    offer(chain, 2, 15)
    chain.run(8)
    packets = record(chain.forward[0])
    chain.run(5)
    with_data = [wire.DATA in kinds for kinds in kinds_in(packets)]
    assert with_data.count(False) < 0.3 * with_data.count(True)


def test_a_link_that_overflowed_and_then_fell_idle_soon_forgets_that_loss():
    """A last few losses may fall within the estimate's memory, so the median counts."""
    assert median(loss_after_overflow(tenths / 10) for tenths in range(20, 41)) < 0.05


def loss_after_overflow(load):
    chain = started(CLEAN, 1, rate=37_500, link={"rate": None, "keepalive": 2})
    chain.forward[0].change(queue_packets=2)
    offer(chain, load, 4)
    chain.run(4)
    assert link_of(chain.line[0], "n1").loss_out > 0.2
    chain.run(45)
    return link_of(chain.line[0], "n1").loss_out


def test_with_no_way_back_an_urgent_frame_gets_its_copies_and_no_more():
    chain = started(MILD, 1)
    offer(chain, 0.6, 10)
    chain.run(2)
    chain.back[0].down = True
    chain.run(4)
    packets = record(chain.forward[0])
    chain.line[0].node._peers.links[0].outbox.put("urgent", note(1), chain.now)
    chain.run(1)
    assert 1 < sum(NOTE in kinds for kinds in kinds_in(packets)) <= MOST_COPIES
    assert sum(wire.DATA not in kinds for kinds in kinds_in(packets)) < 80  # probes, and a few knocks
