"""Finds references that C code keeps by mistake, or gives up without owning them."""

import contextlib
import gc
import sys

ROUNDS = 300


def assert_no_leak(action, *watched, raises=()):
    """Repeating `action` must leave no object behind, and the references to `watched` as they were."""

    def repeat():
        for _ in range(ROUNDS):
            with contextlib.suppress(*raises):
                action()
                assert not raises
        gc.collect(1)
        return [sys.getallocatedblocks(), *map(sys.getrefcount, (None, True, False, b"", *watched))]

    before, after = repeat(), repeat()
    assert all(abs(late - early) < ROUNDS / 2 for early, late in zip(before, after, strict=True)), (
        before,
        after,
    )
