"""The packet loop and its timer, around a node that does nothing."""

import asyncio
import os
import select

import pytest

from bncd.daemon.io._native import create_timer, set_timer
from bncd.daemon.io.clock import clock
from bncd.daemon.io.loop import FEW_SOURCES, Outlets, PacketLoop
from tests.daemon.harness import PATIENCE, until


class IdleNode:
    def __init__(self, ticking=False, pause=3600):
        self.ticking, self.pause, self.polls = ticking, pause, 0

    def poll(self, now):
        self.polls += 1
        self.deadline = now + self.pause
        return [], [], []


@pytest.fixture
async def start():
    loops, failures = [], []

    def start(node):
        loops.append(PacketLoop(node, Outlets({}, print, print, failures.append)))
        loops[-1].wake()
        return loops[-1]

    yield start
    for loop in loops:
        loop.close()
    assert not failures


@pytest.mark.parametrize("deadline", [lambda now: now + 0.0002, lambda now: now - 5, lambda now: 0.0])
def test_the_timer_fires_and_never_early(deadline):
    timer = create_timer()
    moment = deadline(clock())
    set_timer(timer, moment)
    assert select.select([timer], [], [], PATIENCE)[0]
    assert clock() >= moment
    set_timer(timer, float("inf"))
    assert not select.select([timer], [], [], 0)[0]
    os.close(timer)


@pytest.mark.parametrize("pause", [-1, 0, 0.001])
async def test_the_node_is_polled_at_each_deadline(start, pause):
    node = IdleNode(pause=pause)
    start(node)
    await until(lambda: node.polls > 20)


async def test_packets_wake_the_loop_unless_the_node_is_ticking(bench, start):
    node, app, read = IdleNode(), bench.app(), []
    start(node).watch(app.socket.fileno(), lambda now: bool(read.append(app.receive(0))))
    app.send(b"first", app.port)
    await until(lambda: read)
    node.ticking = True
    app.send(b"second", app.port)
    await until(lambda: len(read) == 2)
    app.send(b"third", app.port)
    await asyncio.sleep(0.05)
    assert read == [b"first", b"second"]


@pytest.mark.parametrize("sources", [1, FEW_SOURCES + 1])
async def test_a_backlog_is_read_at_once_with_a_poll_and_other_tasks_in_between(bench, start, sources):
    node, polls_at_reads, turns = IdleNode(ticking=True), [], 0
    loop, (busy, *quiet) = start(node), [bench.app() for _ in range(sources)]

    def read(now):
        polls_at_reads.append(node.polls)
        return len(polls_at_reads) < 50

    busy.send(b"never read, so always ready", busy.port)
    loop.watch(busy.socket.fileno(), read)
    for app in quiet:
        loop.watch(app.socket.fileno(), lambda now: False)
    async with asyncio.timeout(PATIENCE):
        while len(polls_at_reads) < 50:
            turns += 1
            await asyncio.sleep(0)
    await asyncio.sleep(0.05)
    assert polls_at_reads == list(range(50))
    assert turns >= 48


async def test_a_wake_after_closing_leaves_the_next_owner_of_the_descriptor_alone():
    closed = PacketLoop(IdleNode(), Outlets({}, print, print, print))
    closed.close()
    heirs = [create_timer(), create_timer()]  # they get the two descriptors that the loop gave back
    closed.wake()
    assert not select.select(heirs, [], [], 0.05)[0]
    for timer in heirs:
        os.close(timer)
