import math

import pytest

from bncd.protocol import wire
from bncd.protocol.link.reporter import LONGEST_WAIT, SHORTEST_WAIT, Reporter
from bncd.protocol.link.timers import Timer, Timers
from tests.protocol.parts import link_estimate, new_context, session_with_packets
from tests.protocol.rig import CLEAN, HARSH


class Flow:
    """It always has news, which takes a hundred bytes."""

    has_news = True

    def __init__(self, epoch=b"flow", hop_seconds=0.25):
        self.epoch, self.hop_seconds = epoch, hop_seconds

    def report(self, oldest_serial, room, now):
        self.oldest_serial = oldest_serial
        return wire.pack_ranks(self.epoch, bytes(min(100, room - wire.RANKS_OVERHEAD)))


class Receiver:
    """One that has heard a steady second of traffic, and owes no report. Every `lost`th packet is lost."""

    def __init__(self, per_second=1000, lost=math.inf, back=CLEAN, flow=None, is_shared=False, **way_back):
        self.timers, self.now = Timers(), 0
        self.reporter = Reporter(CLEAN, self.timers, 0)
        self.session, packets = session_with_packets(new_context(), per_second)
        self.reporter.add_flow(flow or Flow(), 0, 0)
        for tenth in range(10):
            self.now = (tenth + 1) / 10
            counters = range(per_second * tenth // 10, per_second * (tenth + 1) // 10)
            self.session.open([packets[each] for each in counters if (each + 2) % lost], 0, self.now)
            self.reporter.review(self.session, link_estimate(back, **way_back), self.now, is_shared=is_shared)
        self.reports()

    @property
    def due_in(self):
        return self.timers[Timer.REPORT] - self.now

    def report(self, room=1400):
        self.now = max(self.now, self.timers[Timer.REPORT])
        return list(wire.split_frames(self.reporter.report(self.session, 12345, room, self.now)))

    def reports(self):
        """How many are sent before it falls silent."""
        return 1 + self.reports() if self.due_in < math.inf and self.report() else 0


def test_a_report_says_what_arrived_and_when():
    receiver = Receiver(lost=4)
    receiver.reporter.on_packets(1400, False, receiver.now)
    receiver.reporter.ask(receiver.now)
    [(kind, body), _] = receiver.report()
    report = wire.Report.unpack(body)
    assert (kind, report.read, report.received_bytes, report.largest) == (wire.REPORT, 999, 12345, 1400)
    assert report.read_at_us / 1e6 + report.held_ms / 1000 == pytest.approx(receiver.now, abs=0.001)
    assert report.wait_ms == pytest.approx(1000 * receiver.reporter.wait, abs=1)
    assert wire.unpack_estimate(report.estimate)[1] == pytest.approx(0.25, abs=0.05)


def test_more_packets_do_not_put_a_report_off():
    receiver = Receiver(lost=4)
    for later in 0, 0.001:
        receiver.reporter.ask(receiver.now + later)
    assert receiver.due_in == pytest.approx(receiver.reporter.wait)


def test_reports_wait_longer_the_less_there_is_to_repair_and_the_more_time_for_it():
    hurried, lossy, clean = Receiver(lost=4, flow=Flow(hop_seconds=0.05)), Receiver(lost=4), Receiver()
    assert hurried.reporter.wait < lossy.reporter.wait <= LONGEST_WAIT < clean.reporter.wait


def test_sparse_traffic_is_answered_at_once():
    assert Receiver(per_second=10).reporter.wait < 2 * SHORTEST_WAIT


def test_a_gap_on_a_clean_link_is_reported_at_once():
    receiver = Receiver()
    receiver.reporter.on_packets(1400, True, receiver.now)
    assert receiver.due_in < 2 * SHORTEST_WAIT


@pytest.mark.parametrize(("is_shared", "least", "most"), [(True, 0.1, 0.15), (False, 0.35, 0.5)])
def test_reports_take_under_half_of_a_thin_way_back_and_less_beside_data(is_shared, least, most):
    receiver = Receiver(lost=4, is_shared=is_shared, byte_time=1 / 2000)
    back = link_estimate(byte_time=1 / 2000)
    receiver.reporter.ask(receiver.now)
    size = sum(wire.FRAME_HEADER.size + len(body) for _, body in receiver.report())
    receiver.reporter.review(receiver.session, back, receiver.now, is_shared=is_shared)
    receiver.reporter.ask_soon(receiver.now)
    assert least < (back.packet_time + size * back.byte_time) / receiver.due_in < most


def test_over_a_lossy_way_back_the_last_report_is_repeated_and_ranks_are_named_more_often():
    sent, rank_repeats = [], []
    for back in CLEAN, HARSH:
        receiver = Receiver(back=back, flow=(flow := Flow()))
        receiver.reporter.add_flow(flow, 1, receiver.now)
        sent.append(receiver.reports())
        rank_repeats.append(receiver.reporter.serial - flow.oldest_serial)
    assert sent[0] == 1 < sent[1]
    assert 2 * rank_repeats[0] < rank_repeats[1]


def test_a_report_with_no_new_rank_is_not_repeated_and_uses_up_no_rank_repeat():
    receiver = Receiver(back=HARSH)
    serial = receiver.reporter.serial
    receiver.reporter.ask(receiver.now)
    assert (receiver.reports(), receiver.reporter.serial) == (1, serial)


def test_a_report_leaves_early_rather_than_leave_ranks_out():
    receiver = Receiver()
    receiver.reporter.add_flow(flow := Flow(), 32, receiver.now)
    assert receiver.due_in > 0
    for _ in range(8):
        receiver.reporter.add_flow(flow, 32, receiver.now)
    assert receiver.due_in == 0


def test_flows_that_do_not_all_fit_take_turns_and_a_forgotten_one_has_none():
    receiver = Receiver(flow=(gone := Flow(b"gone")))
    receiver.reporter.forget(gone)
    named = []
    for epoch in b"aaaa", b"bbbb", b"cccc":
        receiver.reporter.add_flow(Flow(epoch), 1, receiver.now)
    for _ in range(3):
        receiver.reporter.ask(receiver.now)
        named += [body[:1] for kind, body in receiver.report(room=255) if kind == wire.RANKS]
    assert b"".join(named) == b"abcabc"
