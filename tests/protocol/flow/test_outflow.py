"""A block holds rows, and each outflow knows what its own next hop has of them."""

from dataclasses import replace

import pytest

from bncd.protocol.config import TunnelConfig
from bncd.protocol.flow.block import held_bytes
from bncd.protocol.flow.outflow import Outflow
from bncd.protocol.flow.outflow_table import OutflowTable
from tests.protocol.flow.twins import read_row
from tests.protocol.parts import OPENING, drops_in, full_block, new_context, new_link
from tests.protocol.rig import CLEAN, LINK

TUNNEL = TunnelConfig(("peer",))
CLEAN_LINK = replace(LINK, channel=CLEAN)


def new_outflow(link=CLEAN_LINK, context=None):
    context = context or new_context()
    return OutflowTable(context).open(None, new_link(context, link), OPENING, TUNNEL, 0)


def outflow_of(block, link=CLEAN_LINK, context=None):
    outflow = new_outflow(link, context)
    outflow.offer(block, bytes(block.rank), 0)
    outflow.ready(block, 0)
    return outflow


def send(outflow, now=0.0):
    """The coefficients and the batch of each packet, until it has no more."""
    rows, batches = [], []
    while outflow.has_work:
        run = outflow.next_run(1, now)
        rows += [read_row(frame, 8)[1][:8] for frame in run[0]]
        batches += run[1]
    return rows, batches


def answer(outflow, batches, rank):
    outflow.on_ranks([(0, 0, rank)])
    outflow.settle(batches)


def test_each_of_two_outflows_sends_every_row_and_tops_up_only_its_own_losses():
    block = full_block()
    lucky, unlucky = outflow_of(block), outflow_of(block)
    (rows, arrived), (same_rows, partly_lost) = send(lucky), send(unlucky)
    assert rows == same_rows == [bytes(index) + b"\1" + bytes(7 - index) for index in range(8)]
    answer(lucky, arrived, 8)
    answer(unlucky, partly_lost, 5)
    assert (send(lucky)[0], lucky.drained) == ([], True)
    top_ups, _ = send(unlucky)
    assert (len(top_ups), unlucky.drained) == (3, False)
    assert all(0 not in coefficients for coefficients in top_ups)


@pytest.mark.parametrize(
    "finish",
    [
        lambda outflow, _: answer(outflow, send(outflow)[1], 8),
        Outflow.forget,
        lambda outflow, _: outflow.close(),
    ],
    ids=["confirmed", "forgotten", "closed"],
)
def test_rows_are_released_only_when_the_last_outflow_is_done(finish):
    block = full_block()
    outflows, held = [outflow_of(block), outflow_of(block)], held_bytes([block])
    finish(outflows[0], block)
    assert (block.is_released, held_bytes([block])) == (False, held)
    finish(outflows[1], block)
    assert (block.is_released, held_bytes([block])) == (True, held - 8 * 108)


def test_a_row_that_is_too_long_for_one_link_still_crosses_the_other():
    block, context = full_block(), new_context()
    narrow, wide = outflow_of(block, context=context), outflow_of(block)
    narrow.on_estimate(narrow.link.estimate._replace(frame_bytes=100), 1, 0)
    assert (len(send(narrow)[0]), len(send(wide)[0])) == (0, 8)
    assert list(drops_in(context)) == ["too_big"]


def test_packets_in_flight_are_not_sent_again():
    outflow = outflow_of(full_block())
    _, batches = send(outflow)
    answer(outflow, batches[:4], 3)
    assert len(send(outflow)[0]) == 1


def test_a_block_that_could_not_arrive_in_time_is_not_sent():
    block, context = full_block(), new_context()
    assert send(outflow_of(block, context=context), now=block.deadline + 0.001)[0] == []
    assert drops_in(context) == {"expired": 8}


def test_on_another_link_all_that_is_held_is_sent_anew():
    outflow = outflow_of(full_block())
    rows, batches = send(outflow)
    answer(outflow, batches, 7)
    successor = new_outflow()
    outflow.hand_over(successor, 0)
    assert send(successor)[0] == rows
    assert not outflow.link.scheduler.flows


def test_without_feedback_the_rows_are_released_once_their_plan_has_left():
    block = full_block()
    outflow = outflow_of(block, replace(LINK, feedback=False))
    outflow.on_estimate(outflow.link.estimate, 1, 0)
    assert not block.is_released
    assert len(send(outflow)[0]) > 10
    outflow.on_estimate(outflow.link.estimate, 1, 0.1)
    assert block.is_released
