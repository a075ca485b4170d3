"""Runs one script of calls on the C code or on its twin. The tests and the fuzzer both write such scripts."""

from bncd.protocol import wire
from tests.protocol.wire.twins import pack_data

LABEL = b"flow"
BATCH_SIZE, BLOCK_SIZE = 3, 2
DESCRIPTION = bytes([BATCH_SIZE, BLOCK_SIZE]) + bytes(14)
BATCHES = 2 * BLOCK_SIZE  # of a block that is filled as at a source, and then of one as at a relay
PACKING = LABEL, 0, 1400, 0.0, 0.0, False, 0.0
NARROW_PACKING = LABEL, wire.TOPS_UP, wire.DATA_HEADER.size + BATCH_SIZE + 6, 0.001, 1e-5


def frame(index, row, batch_size=BATCH_SIZE):
    return pack_data(LABEL, 0, DESCRIPTION, index, 0, row[:batch_size], row[batch_size:])


class Player:
    def __init__(self, native):
        self._native, self._queue = native, []
        self._blocks = [
            native.Batches(n, DESCRIPTION, born, born + 70, 0) for n, born in ((7, 0), (2**16 - 1, 2))
        ]
        self._batches = [
            native.Progress(block, index) for block in self._blocks for index in range(BLOCK_SIZE)
        ]

    def play(self, script):
        """Each call's result, and all that can be seen after it."""
        return [(getattr(self, name)(*arguments), self._state()) for name, *arguments in script]

    def place(self, rows):
        return self._blocks[0].place(rows[: BATCH_SIZE * BLOCK_SIZE - self._blocks[0].rank])

    def absorb(self, frames, now):
        return self._blocks[1].absorb(frames, now)

    def redescribe(self, block, tail):
        self._blocks[block].redescribe(DESCRIPTION[:-1] + bytes([tail]))

    def drop_rows(self, block):
        self._blocks[block].drop_rows()

    def tell(self, batch, method, *arguments):
        getattr(self._batches[batch], method)(*arguments)

    def enqueue(self, order):
        self._native.enqueue(self._queue, self._batches, bytes(order))

    def settle(self, batches):
        return self._numbered(self._native.settle([self._batches[each] for each in batches]))

    def pack(self, seconds, most_frames, now, seed, clock_offset=None):
        packing = *NARROW_PACKING, clock_offset is not None, clock_offset or 0.0
        (frames, batches, *sums), *refused = self._native.pack_run(
            self._queue, packing, seconds, most_frames, now, now, seed
        )
        return frames, self._numbered(batches), sums, refused

    def _numbered(self, batches):
        return [self._batches.index(batch) for batch in batches]

    def _state(self):
        blocks = [
            (b.rank, b.ranks(), b.rank_entries(), b.longest_row, b.row_bytes, b.heard_at, b.is_released)
            for b in self._blocks
        ]
        batches = [(b.rank, b.lacking, b.pending, b.sent, b.is_planned) for b in self._batches]
        return blocks, batches, self._numbered(self._queue)
