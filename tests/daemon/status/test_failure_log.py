import errno
import re

import pytest

from bncd.daemon.io.drops import ERROR_REASONS, DropCounter
from bncd.daemon.status import causes
from bncd.daemon.status.failure_log import FORGET_AFTER, UNLOGGED, FailureLog
from bncd.daemon.status.figures.tunnel import ENDPOINT_REASONS
from bncd.protocol.status import Drop

PEER, OTHER = ("10.0.0.2", 4256), ("10.0.0.3", 4256)


def fail(failure_log, number, moments, *peers, routine=None, members=None):
    drops = DropCounter()
    for now in moments:
        for peer in peers or [PEER]:
            drops.add_error(number, peer)
        failure_log.review_sending(drops, routine or {}, members or {}, now)
        failure_log.review_packets({}, 0, now)
    return drops


def test_every_reason_for_a_drop_has_its_advice():
    assert {*Drop, "socket_overflow", "stale"} <= causes.OF_PACKETS.keys()
    assert set(ENDPOINT_REASONS) <= causes.OF_ENDPOINTS.keys()
    assert set(ERROR_REASONS) <= causes.OF_SENDING.keys()


@pytest.mark.parametrize(("adapting", "warnings"), [({"10.0.0.2:4256"}, 0), ({"10.0.0.3:4256"}, 1)])
def test_a_full_queue_is_routine_only_for_a_link_that_finds_its_rate(caplog, adapting, warnings):
    fail(FailureLog(), errno.ENOBUFS, range(5), routine={"no_buffer": adapting})
    assert len(caplog.records) == warnings


def test_a_neighbour_that_answers_no_arp_is_explained_once_though_its_errors_come_in_bursts(caplog):
    failure_log = FailureLog()
    drops = fail(failure_log, errno.EHOSTUNREACH, range(0, 3600, 3))
    (line,) = caplog.messages
    assert line.startswith("10.0.0.2:4256 does not answer ARP")
    assert "ip neighbour replace" in line
    assert drops["no_route"] == 1200
    assert list(map(str, failure_log.current(3600))) == [line]
    assert failure_log.current(3610) == []


def test_what_an_outage_drops_is_left_to_the_verdict(caplog):
    failure_log = FailureLog()
    for second in range(60):
        failure_log.review_packets({"queue_full": 100 * second}, 0, second, has_trouble=second > 4)
    assert (caplog.messages, failure_log.current(60)) == ([], [])


def test_each_peer_that_fails_is_named(caplog):
    fail(FailureLog(), errno.ECONNREFUSED, range(5), PEER, OTHER)
    assert [line.split()[3] for line in caplog.messages] == ["10.0.0.2:4256;", "10.0.0.3:4256;"]


def test_a_passing_failure_is_not_mentioned_and_one_that_returns_much_later_is_explained_again(caplog):
    failure_log = FailureLog()
    fail(failure_log, errno.ECONNREFUSED, [0, 100, 200])
    assert caplog.messages == []
    fail(failure_log, errno.ECONNREFUSED, [201, 202])
    failure_log.review_packets({}, 0, 203 + FORGET_AFTER)
    fail(failure_log, errno.ECONNREFUSED, [1000, 1001])
    assert len(caplog.messages) == 2


@pytest.mark.parametrize(
    ("reason", "each_second", "lines"),
    [("expired", 2, 0), ("expired", 200, 1), ("too_big", 1, 1), ("congestion", 200, 0)],
)
def test_dropped_packets_are_explained_unless_a_working_link_drops_as_many(
    caplog, reason, each_second, lines
):
    failure_log = FailureLog()
    for second in range(600):
        failure_log.review_packets({reason: each_second * second}, 1000 * second, second)
    assert caplog.messages == [causes.OF_PACKETS[reason]] * lines


def test_a_member_is_named_beside_its_address(caplog):
    fail(FailureLog(), errno.ECONNREFUSED, range(5), members={"10.0.0.2:4256": "shed"})
    assert caplog.messages == ["nothing listens at shed (10.0.0.2:4256); is the peer running?"]


def test_what_new_routes_and_a_kernels_chatter_drop_is_no_warning(caplog):
    failure_log = FailureLog()
    for second in range(300):
        failure_log.review_packets(dict.fromkeys(["too_big", "unknown_flow"], second // 20), second, second)
        failure_log.review_endpoint("default", {"not_carried": 1, "echo": 1}, second)
    assert (caplog.messages, failure_log.current(300)) == ([], [])


@pytest.mark.parametrize("texts", [causes.OF_SENDING, causes.OF_ENDPOINTS, causes.OF_PACKETS])
def test_each_warning_goes_on_to_advice_or_a_question(texts):
    assert {reason for reason, text in texts.items() if not re.search(r"; |\?", text)} <= set(UNLOGGED)
