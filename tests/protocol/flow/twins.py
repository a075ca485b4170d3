"""Plain Python readings of what the C code does, written for clarity alone."""

import math

from bncd.protocol import wire
from tests.field import twins as field
from tests.protocol.wire.twins import BATCH_MASK, pack_data


def read_row(frame, batch_size):
    """A data frame's batch, and its row with all of the coefficients. The row is None if it does not fit."""
    if len(frame) <= wire.DATA_HEADER.size:
        return None, None
    *_, flags, _, form = wire.DATA_HEADER.unpack_from(frame)
    rest = frame[wire.DATA_HEADER.size :]
    coefficients, content = (
        (rest[: form - 128], rest[form - 128 :]) if form >= 128 else (bytes(form) + b"\1", rest)
    )
    fits = content and len(coefficients) <= batch_size
    return flags & BATCH_MASK, coefficients.ljust(batch_size, b"\0") + content if fits else None


class Batches:
    def __init__(self, number, description, born, deadline, now):
        self.number, self.description, self.born, self.deadline = number, description, born, deadline
        self.heard_at, self.is_released = now, False
        self.batch_size, self.block_size = description[:2]
        self.rows = [[] for _ in range(self.block_size)]

    def absorb(self, frames, now):
        self.heard_at = now
        raised, rows, misfits = [], [], 0
        for frame in frames:
            index, row = read_row(frame, self.batch_size)
            if row is None or index >= self.block_size:
                misfits += 1
            elif field.rank([*self.rows[index], row], self.batch_size) > len(self.rows[index]):
                self.rows[index].append(row)
                raised.append(index)
                rows.append(row)
        return bytes(raised), rows, misfits

    def place(self, rows):
        indices = []
        for row in rows:
            position, index = divmod(self.rank, self.block_size)
            self.rows[index].append(bytes(each == position for each in range(self.batch_size)) + row)
            indices.append(index)
        return bytes(indices)

    def redescribe(self, description):
        self.description = description

    def drop_rows(self):
        self.is_released = True

    def ranks(self):
        return bytes(map(len, self.rows))

    def rank_entries(self):
        number = (self.number % 65536).to_bytes(2)
        return b"".join(number + bytes([index, rank]) for index, rank in enumerate(self.ranks()) if rank)

    @property
    def rank(self):
        return sum(self.ranks())

    @property
    def longest_row(self):
        return max((len(row) for batch in self.rows for row in batch), default=0)

    @property
    def row_bytes(self):
        return 0 if self.is_released else sum(len(row) for batch in self.rows for row in batch)


class Progress:
    def __init__(self, block, index):
        self.block, self.index = block, index
        self.emitted = self.passed = self.pending = self.sent = 0
        self.is_planned = self.is_abandoned = False

    def confirm(self, rank):
        self.passed, self.is_planned = rank, False

    def assume(self, rank):
        self.confirm(rank)
        self.pending = 0

    def mark_planned(self):
        self.is_planned = True

    def mark_forwarded(self):
        self.emitted = self.rank

    def abandon(self):
        self.is_abandoned = True

    @property
    def rank(self):
        return len(self.block.rows[self.index])

    @property
    def lacking(self):
        return 0 if self.is_abandoned or self.block.is_released else max(0, self.rank - self.passed)


def enqueue(queue, batches, order):
    for index in order:
        queue.append(batches[index])
        batches[index].pending += 1


def settle(sent):
    for batch in sent:
        batch.pending = max(0, batch.pending - 1)
    return dict.fromkeys(batch for batch in sent if batch.lacking)


def coefficients(state):
    while True:
        state = (state * 6364136223846793005 + 1442695040888963407) % 2**64
        yield 1 + (state >> 33) % 255


def data_frame(batch, row, label, flags, age):
    block, size = batch.block, batch.block.batch_size
    return pack_data(
        label, block.number % 65536, block.description, flags | batch.index, age, row[:size], row[size:]
    )


def pack_run(queue, packing, seconds, most_frames, arrival, too_late, seed):
    label, flags, longest, packet_time, byte_time, is_stamped, clock_offset = packing
    frames, batches, used, random = [], [], 0.0, coefficients(seed)
    recoded = expired = too_big = 0
    while queue and used <= seconds and len(frames) < most_frames:
        batch = queue.pop(0)
        if batch.block.deadline < too_late:
            batch.abandon()
            expired += 1
            continue
        if not batch.lacking:
            batch.pending = max(0, batch.pending - 1)
            continue
        rows, is_new = batch.block.rows[batch.index], batch.emitted < batch.rank
        row = rows[batch.emitted] if is_new else field.combine([next(random) for _ in rows], rows)
        is_last = batch.is_planned and (not queue or queue[0].block is not batch.block)
        age = int(min(max(arrival - batch.block.born, 0) * 1000, 65_535))
        stamp = math.floor((batch.block.born + clock_offset) * 1e6 / 1024) % 65536
        marks = flags | wire.LAST_OF_PLAN * is_last | wire.IS_STAMPED * is_stamped
        frame = data_frame(batch, row, label, marks, stamp if is_stamped else age)
        if len(frame) > longest:
            batch.abandon()
            too_big += 1
            continue
        frames.append(frame)
        batches.append(batch)
        batch.emitted += is_new
        batch.sent += 1
        recoded += not is_new
        used += packet_time + len(frame) * byte_time
    sizes = [len(frame) for frame in frames]
    return (frames, batches, sum(sizes), max(sizes, default=0), recoded, used), expired, too_big
