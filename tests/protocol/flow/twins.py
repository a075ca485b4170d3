"""Plain Python readings of what the C code does, written for clarity alone."""

import math

from bncd.protocol import wire
from tests.field import twins as field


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
            row = frame[wire.ROW_AT :]
            if len(row) <= self.batch_size or (index := frame[wire.BATCH_AT]) >= self.block_size:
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


def data_frame(batch, row, flow, flags, arrival):
    block = batch.block
    age = min(max(arrival - block.born, 0), 65.5355)
    return wire.pack_data(flow, block.number, block.description, batch.index, flags, age, row)


def stamped(frame, born):
    ticks = math.floor(born * 1e6 / 1024) % 65536
    return bytes([wire.STAMPED_DATA]) + frame[1 : wire.ROW_AT - 2] + ticks.to_bytes(2) + frame[wire.ROW_AT :]


def pack_run(queue, packing, seconds, most_frames, arrival, too_late, seed):
    flow, flags, longest, packet_time, byte_time, is_stamped, clock_offset = packing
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
        frame = data_frame(batch, row, flow, flags | wire.LAST_OF_PLAN * is_last, arrival)
        if is_stamped:
            frame = stamped(frame, batch.block.born + clock_offset)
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
