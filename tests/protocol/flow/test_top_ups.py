import math

from bncd.protocol.flow import _native
from bncd.protocol.flow.block import BlockProgress
from bncd.protocol.flow.redundancy import choose_policy
from bncd.protocol.flow.repair import MAX_BATCHES, TopUps
from tests.protocol.flow.script import PACKING
from tests.protocol.parts import full_block, new_context
from tests.protocol.rig import CLEAN, HARSH

ROUND, PLENTY = 0.02, 1000


def policy(channel):
    return choose_policy(channel, 2, ROUND, 0.25, 4, 0.0, is_closed_loop=True)


def lacking(rank, number=0, in_flight=0):
    [batch] = BlockProgress(full_block(number, born=number / 1000)).batches
    batch.confirm(batch.rank - rank)
    _native.enqueue([], [batch], bytes(in_flight))
    return batch


def reviewing(*batches, ready_at=0.0):
    top_ups = TopUps(new_context(), lambda _: ready_at)
    top_ups.review_now(dict.fromkeys(batches))
    return top_ups


def packets(top_ups, channel, spare, now=0.0):
    batches, order = top_ups.plan(policy(channel), spare, now)
    return [batches[index] for index in order]


def test_a_clean_link_gets_just_what_is_lacking_less_what_is_in_flight():
    short, covered, whole = lacking(5, in_flight=2), lacking(2, 1, in_flight=2), lacking(0, 2)
    assert packets(reviewing(short, covered, whole), CLEAN, PLENTY) == [short] * 3


def test_a_lossy_link_gets_the_required_packets_however_busy_and_the_rest_when_it_has_time():
    batch = lacking(6)
    top_ups = reviewing(batch)
    required = packets(top_ups, HARSH, 0)
    _native.enqueue([], required, bytes(len(required)))
    assert packets(top_ups, HARSH, 0) == []
    later = packets(top_ups, HARSH, PLENTY)
    assert 6 <= len(required) < len(required + later) == len(packets(reviewing(lacking(6)), HARSH, PLENTY))


def test_a_batch_gets_more_the_longer_it_has_waited_and_least_while_rows_are_still_to_come():
    unready = packets(reviewing(lacking(4), ready_at=math.inf), HARSH, PLENTY)
    fresh, old = (packets(reviewing(lacking(4)), HARSH, PLENTY, now) for now in (0, 4 * ROUND))
    assert len(unready) < len(fresh) < len(old)


def test_a_batch_that_is_short_of_time_or_overdue_gets_more_however_busy_the_link():
    def required(now, ready_at):
        return len(packets(reviewing(lacking(6), ready_at=ready_at), HARSH, 0, now))

    assert required(0, ready_at=0) < required(0.99, ready_at=0.99)
    assert required(0, ready_at=0) < required(0, ready_at=-20 * ROUND)


def test_the_oldest_blocks_go_first_and_the_others_are_not_forgotten():
    batches = [lacking(1, number) for number in range(MAX_BATCHES + 3)]
    top_ups = reviewing(*reversed(batches))
    assert set(packets(top_ups, CLEAN, 0)) == set(batches[:MAX_BATCHES])
    assert set(packets(top_ups, CLEAN, 0)) == set(batches[MAX_BATCHES:])
    assert not top_ups.urgent


def test_a_hop_that_takes_nothing_is_given_up_on():
    batch, rounds = lacking(8), 0
    while rounds < 100 and (queue := packets(reviewing(batch), CLEAN, PLENTY)):
        _native.pack_run(queue, PACKING, 1, 100, 0, 0, 0)
        rounds += 1
    assert 5 < rounds < 20
