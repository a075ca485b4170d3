"""A disk in memory, and a sender joined to a receiver by a lossy path in virtual time."""

import errno
import hashlib
import heapq
import itertools
import math
import random
import zlib

from bncd.reliable.spans import Span, SpanSet
from bncd.transfer import partial
from bncd.transfer.listing import Entry, encode_listing, pack_id
from bncd.transfer.messages import FileId, Piece, decode, encode
from bncd.transfer.receiver import Receiver
from bncd.transfer.recipient import Terms
from bncd.transfer.sender import Sender
from bncd.transfer.streams import UNNAMED

PIECE = 1000
TICK = 0.01
LATENCY = 1.0


class MemoryStorage:
    def __init__(self):
        self.published = {}
        self.partial = {}
        self.records = {}
        self.free = 1 << 40
        self.write_error = None

    def open(self, file, path, replaces=False):
        if path in self.published and len(self.published[path]) == file.size:
            return MemoryFile(self, file, path, is_published=True)
        if path in self.published and not replaces:
            raise FileExistsError(errno.EEXIST, "exists")
        return self.open_partial(file, path)

    def open_partial(self, file, path):
        return MemoryFile(self, file, path, is_published=False)

    def find(self, path, size):
        return self.published[path] if len(self.published.get(path) or b"") == size > 0 else None

    def place(self, pack, path, data, replaces=False):
        if path in self.published and not replaces:
            raise FileExistsError(errno.EEXIST, "exists")
        self.published[path] = data

    def make_folder(self, path):
        self.published[path] = b""

    def spare_bytes(self):
        return self.free


class MemoryFile:
    def __init__(self, storage, file, path, is_published):
        self.storage, self.file, self.path = storage, file, path
        self.is_published = is_published
        if self.is_published:
            self.data = storage.published[path]
        else:
            self.data = storage.partial.setdefault(file, bytearray(file.size))

    def recall(self):
        if self.is_published:
            return SpanSet([Span(0, self.file.size)])
        record = self.storage.records.get(self.file)
        return partial.decode_record(record, self.file) if record else SpanSet()

    def write(self, offset, data):
        assert not self.is_published
        if self.storage.write_error:
            raise OSError(self.storage.write_error, "the disk's own words")
        self.data[offset : offset + len(data)] = data

    def read(self, span):
        return bytes(self.data[span.start : span.end])

    def checkpoint(self, held):
        self.storage.records[self.file] = partial.encode_record(self.file, held)

    def publish(self, replaces=False):
        if not self.is_published:
            self.storage.place(self.file, self.path, bytes(self.data), replaces)
            self.is_published = True
            self.discard()

    def discard(self):
        self.storage.partial.pop(self.file)
        self.storage.records.pop(self.file, None)

    def close(self):
        pass


def make_file(size, name=b"file", seed=0):
    return FileId(name, size, 1), random.Random(seed).randbytes(size)


def make_pack(contents):
    """Takes each path's content."""
    listing = tuple(Entry(path, len(data), zlib.crc32(data)) for path, data in contents.items())
    data = b"".join(contents.values())
    return pack_id(listing, data), data, encode_listing(listing)


class Parcels:
    """What the daemon's outbox does for a sender, from memory. Each parcel is a made file or pack."""

    def __init__(self, parcels, terms, now, names=(UNNAMED,), **options):
        self.parcels = parcels
        self.contents = {file: data for file, data, *_ in parcels}
        self.digests = {file: hashlib.sha256(data).digest() for file, data in self.contents.items()}
        self.sender = Sender(terms, len(parcels), now, **options)
        self.finished = {name: [] for name in names}
        self.finished_at = {}
        for name in names:
            self.sender.admit(name, now)

    def review(self, now):
        for name, recipient in list(self.sender.recipients.items()):
            self.finished[name] += recipient.take_finished()
            if self.sender.is_finished(name):
                self.sender.dismiss(name)
                self.finished_at[name] = now
        while (number := self.sender.next_parcel(now)) is not None:
            file, _, *listing = self.parcels[number]
            self.sender.offer(number, file, next(iter(listing), None), now)
            self.sender.hashed(file, self.digests[file])

    def read(self, file, span):
        return self.contents[file][span.start : span.end]


class Path:
    """It carries one piece a tick, and loses and reorders messages in both directions."""

    def __init__(self, loss=0.0, seed=1, limit=None):
        self.storage = MemoryStorage()
        self.receiver = Receiver(self.storage, limit)
        self.loss = loss
        self.random = random.Random(seed)
        self.now = 0.0
        self.flow = 0
        self.lost_bytes = 0
        self.forward_bytes = 0
        self.order = itertools.count()

    def start(self, *files, feedback=True, replaces=False):
        """Begin a new run of `bncd send`."""
        self.parcels = Parcels(files, Terms(LATENCY, feedback, replaces), self.now)
        self.sender, self.digests = self.parcels.sender, self.parcels.digests
        self.sender.set_capacity(math.inf)
        self.recipient = self.sender.recipients[UNNAMED]
        self.flow += 1
        self.on_the_way = []
        return self

    def finish(self, within=600):
        deadline = self.now + within
        while self.sender.recipients or self.on_the_way:
            assert self.now < deadline
            self.run(TICK)
        return self.parcels.finished[UNNAMED]

    def run(self, seconds):
        for _ in range(round(seconds / TICK)):
            self.now += TICK
            self._send()
            while self.on_the_way and self.on_the_way[0][0] <= self.now:
                _, _, forward, data = heapq.heappop(self.on_the_way)
                if forward:
                    self.receiver.receive(self.flow, data, self.now)
                else:
                    self.sender.receive(UNNAMED, decode(data), self.now)
            self.receiver.work(self.now)
            while self.receiver.reports:
                self._carry(self.receiver.reports.pop(0)[1], forward=False)

    def _send(self):
        self.parcels.review(self.now)
        for query in self.recipient.queries(self.now):
            self._carry(query, forward=True)
        if wanted := self.sender.next_span(self.now):
            file, (start, end) = wanted
            span = Span(start, min(end, start + PIECE))
            self.sender.sent(file, span, self.now)
            self._carry(
                Piece(file, span.start, self.parcels.read(file, span), self.sender.terms.replaces),
                forward=True,
            )

    def _carry(self, message, forward):
        self.forward_bytes += forward * len(encode(message))
        if self.random.random() >= self.loss:
            arrival = self.now + self.random.uniform(0.05, 0.9 * LATENCY)
            heapq.heappush(self.on_the_way, (arrival, next(self.order), forward, encode(message)))
        elif isinstance(message, Piece):
            self.lost_bytes += len(message.data)
