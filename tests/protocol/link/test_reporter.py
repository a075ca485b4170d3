import math
from dataclasses import dataclass

import pytest

from bncd.protocol import wire
from bncd.protocol.link.reporter import LONGEST_WAIT, SHORTEST_WAIT, Reporter, wanted_wait
from tests.protocol.parts import OPENER, full_block, link_estimate, new_context, session_with_packets
from tests.protocol.rig import CLEAN, HARSH, MILD


@dataclass(eq=False)
class Flow:
    label: bytes = b"flow"


class Receiver:
    """One that has heard a second of packets, and owes no report. Every `lost`th packet is lost."""

    def __init__(self, lost=math.inf, back=CLEAN, is_shared=False, **way_back):
        self.reporter = Reporter(CLEAN, lambda now: None, 0)
        self.session, packets = session_with_packets(new_context(), 1000)
        for tenth in range(10):
            self.now = (tenth + 1) / 10
            counters = range(100 * tenth, 100 * (tenth + 1))
            self.session.open(*OPENER, [packets[each] for each in counters if (each + 2) % lost], 0, self.now)
            self.reporter.review(self.session, link_estimate(back, **way_back), self.now, is_shared=is_shared)
        self.reporter.set_wait(20, self.now)
        self.reports()

    @property
    def due_in(self):
        return self.reporter.due - self.now

    def report(self, room=1400):
        return list(wire.split_frames(self.reporter.report(self.session, 12345, room, self.now)))

    def ranked(self, room=1400):
        """The label and the block of each rank in the next report."""
        frames = [wire.unpack_ranks(body) for kind, body in self.report(room) if kind == wire.RANKS]
        return {(label, number) for label, ranks in frames for number, _, _ in ranks}

    def reports(self):
        """How many are sent before it falls silent."""
        return 1 + self.reports() if self.due_in < math.inf and self.report() else 0


def test_a_report_says_what_arrived_and_when():
    receiver = Receiver(lost=4)
    receiver.reporter.on_packets(1400, False, receiver.now)
    receiver.now += 0.02
    [(kind, body)] = receiver.report()
    report = wire.Report.unpack(body)
    assert (kind, report.read, report.received_bytes, report.largest) == (wire.REPORT, 999, 12345, 1400)
    assert report.read_at_us / 1e6 + report.held_ms / 1000 == pytest.approx(receiver.now, abs=0.001)
    assert report.wait_ms == 20
    assert wire.unpack_estimate(report.estimate)[1] == pytest.approx(0.25, abs=0.05)


def test_more_packets_do_not_put_a_report_off():
    receiver = Receiver(lost=4)
    for later in 0, 0.001:
        receiver.reporter.ask(receiver.now + later)
    assert receiver.due_in == pytest.approx(0.02)


def test_reports_wait_longer_the_less_there_is_to_repair_and_the_more_time_for_it():
    hurried, lossy, clean = (
        wanted_wait(hop_seconds, 1000, loss, 0, waits)
        for hop_seconds, loss, waits in [(0.05, 0.25, 1), (0.25, 0.25, 1), (0.25, 0, 4)]
    )
    assert hurried < lossy <= LONGEST_WAIT < clean


def test_sparse_traffic_is_answered_at_once_and_a_sender_that_finds_its_rate_soon():
    assert wanted_wait(0.25, 10, 0, 0, 4) == SHORTEST_WAIT
    assert wanted_wait(0.25, 1000, 0, 0, 1) <= LONGEST_WAIT


def test_a_gap_on_a_clean_link_is_reported_at_once():
    receiver = Receiver()
    receiver.reporter.note(Flow(), full_block(), receiver.now)
    receiver.reporter.on_packets(1400, True, receiver.now)
    assert receiver.due_in < 2 * SHORTEST_WAIT


@pytest.mark.parametrize(("is_shared", "least", "most"), [(True, 0.1, 0.15), (False, 0.35, 0.5)])
def test_reports_take_under_half_of_a_thin_way_back_and_less_beside_data(is_shared, least, most):
    receiver = Receiver(lost=4, is_shared=is_shared, byte_time=1 / 2000)
    back = link_estimate(byte_time=1 / 2000)
    receiver.reporter.note(Flow(), full_block(block_size=20), receiver.now)
    size = sum(wire.FRAME_HEADER.size + len(body) for _, body in receiver.report())
    receiver.reporter.review(receiver.session, back, receiver.now, is_shared=is_shared)
    receiver.reporter.ask_soon(receiver.now)
    assert least < (back.packet_time + size * back.byte_time) / receiver.due_in < most


@pytest.mark.parametrize(("back", "is_repeated"), [(CLEAN, False), (HARSH, True)])
def test_over_a_lossy_way_back_a_report_with_new_ranks_is_repeated(back, is_repeated):
    receiver = Receiver(back=back)
    receiver.reporter.ask(receiver.now)
    assert receiver.reports() == 1
    receiver.reporter.note(Flow(), full_block(), receiver.now)
    assert (receiver.reports() > 1) == is_repeated


def test_data_that_keeps_coming_does_not_stop_the_copies_of_an_overdue_report():
    quiet, busy = Receiver(back=MILD), Receiver(back=MILD)
    for receiver in quiet, busy:
        receiver.reporter.on_overdue(receiver.now)
    busy.reporter.note(Flow(), full_block(), busy.now)
    assert busy.reports() == quiet.reports() > 1


def test_a_rank_is_reported_until_a_report_that_holds_its_latest_value_has_arrived():
    receiver, flow, blocks = Receiver(), Flow(), [full_block(0), full_block(1)]
    reporter = receiver.reporter
    for block in blocks:
        reporter.note(flow, block, receiver.now)
    first = reporter.number
    for _ in range(100):
        assert receiver.ranked() == {(b"flow", 0), (b"flow", 1)}
    reporter.note(flow, blocks[0], receiver.now)
    reporter.confirm(first)
    assert receiver.ranked() == {(b"flow", 0)}
    reporter.confirm(reporter.number - 1)
    assert receiver.ranked() == set()


def test_a_report_leaves_early_rather_than_leave_ranks_out():
    receiver, flow = Receiver(), Flow()
    receiver.reporter.note(flow, full_block(0, 1, 32), receiver.now)
    assert receiver.due_in > 0
    for number in range(1, 9):
        receiver.reporter.note(flow, full_block(number, 1, 32), receiver.now)
    assert receiver.due_in == 0


def test_a_full_report_holds_the_latest_ranks_and_none_of_a_forgotten_flow():
    receiver = Receiver()
    flows = [Flow(label) for label in (b"aaaa", b"bbbb", b"cccc", b"gone")]
    for flow in flows:
        receiver.reporter.note(flow, full_block(0, 1, 25), receiver.now)
    receiver.reporter.forget(flows[-1])
    assert receiver.ranked(room=255) == {(b"bbbb", 0), (b"cccc", 0)}
