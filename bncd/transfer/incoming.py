"""One file or pack as it arrives: the bytes held, and the hash of as many as are in order."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from itertools import islice

from bncd.reliable.spans import Span, SpanSet
from bncd.transfer.listing import Entry, Listing, is_one_file, spans_of
from bncd.transfer.messages import MAX_REPORT_SPANS, FileId, Piece, Query
from bncd.transfer.partial import MAX_SPANS
from bncd.transfer.storage import StoredFile
from bncd.transfer.unpacking import Outcome

HASH_STEP_BYTES = 1 << 20  # a few milliseconds, so that queries are answered while a large file is read back
UNPACK_STEP_FILES = 4  # likewise; each costs two syncs
CHECKPOINT_SECONDS = 1.0  # the most that a crash can undo; each one costs two syncs


class Incoming:
    def __init__(self, file: FileId, listing: Listing, store: StoredFile, flow: int, now: float) -> None:
        self.file, self.listing, self.store = file, listing, store
        self.held = store.recall()
        self.flow = flow  # of the latest message
        self.heard = now
        self.inherited = bool(self.held)  # some bytes came from an earlier send
        self.wants_report = self.replaces = False  # as the latest query has it
        self.digest: bytes | None = None  # what the sender says that it should be
        self.unpacked: list[Outcome] = []  # of the listing's first files
        self._hash = hashlib.sha256()
        self._hashed = 0
        self._unsaved_since: float | None = None

    @property
    def missing(self) -> tuple[Span, ...]:
        return tuple(islice(self.held.gaps(Span(0, self.file.size)), MAX_REPORT_SPANS))

    @property
    def bytes_to_write(self) -> int:
        """The files of a pack are written a second time, when it is unpacked."""
        packed = () if is_one_file(self.listing) else self.listing[len(self.unpacked) :]
        return self.file.size - self.held.total + sum(entry.size for entry in packed)

    @property
    def has_unhashed(self) -> bool:
        return self._hashed < self.held.prefix

    @property
    def has_work(self) -> bool:
        return self.has_unhashed or self.matches is not None

    @property
    def matches(self) -> bool | None:
        """Whether the file has the sender's hash; None until both hashes are known."""
        if self.digest is None or self._hashed < self.file.size:
            return None
        return self._hash.digest() == self.digest

    def hear(self, flow: int, now: float) -> None:
        if flow != self.flow:
            self.flow, self.inherited = flow, bool(self.held)
            self.digest, self.wants_report, self.replaces, self.unpacked = None, False, False, []
        self.heard = now

    def note_query(self, query: Query) -> None:
        self.wants_report, self.replaces = query.wants_report, query.replaces
        self.digest = query.digest or self.digest

    def write(self, piece: Piece, now: float) -> bool:
        """False if the piece was dropped, because the file has too many gaps to keep track of."""
        if len(self.held) >= MAX_SPANS and not self.held.touches(piece.span):
            # The start of the file is always taken, so that a sender can fill the gaps from there.
            if piece.offset > 0:
                return False
            self.held.remove(max(self.held))
        # Bytes already held are never rewritten: they may have been hashed.
        for gap in list(self.held.gaps(piece.span)):
            self.store.write(gap.start, piece.data[gap.start - piece.offset : gap.end - piece.offset])
            self.held.add(gap)
            if self._unsaved_since is None:
                self._unsaved_since = now
        return True

    def inherit(self, piece: Piece, now: float) -> None:
        """Takes bytes that the destination had before this send."""
        self.write(piece, now)
        self.inherited = True

    def unpack_more(self, store: Callable[[Entry, bytes], Outcome]) -> bool:
        """Have the next few files of a whole pack stored. True once none is left."""
        entries = zip(self.listing, spans_of(self.listing), strict=True)
        done = len(self.unpacked)
        for entry, span in islice(entries, done, done + UNPACK_STEP_FILES):
            self.unpacked.append(store(entry, self.store.read(span)))
        return len(self.unpacked) == len(self.listing)

    def hash_more(self) -> None:
        """Hash what the disk gives back rather than what arrived, which checks the disk too."""
        if self.has_unhashed:
            span = Span(self._hashed, min(self.held.prefix, self._hashed + HASH_STEP_BYTES))
            self._hash.update(self.store.read(span))
            self._hashed = span.end

    def save_if_due(self, now: float) -> None:
        if self._unsaved_since is not None and now >= self._unsaved_since + CHECKPOINT_SECONDS:
            self.save()

    def save(self) -> None:
        if self._unsaved_since is not None:
            self.store.checkpoint(self.held)
            self._unsaved_since = None

    def turn_to(self, store: StoredFile) -> None:
        """Leaves a published file that has turned out to differ, for the partial one that will replace it."""
        self.store.close()
        self.store, self.held = store, store.recall()
        self.inherited = bool(self.held)
        self._hash, self._hashed = hashlib.sha256(), 0

    def start_again(self) -> None:
        self.held, self.inherited = SpanSet(), False
        self._hash, self._hashed = hashlib.sha256(), 0
        self.store.checkpoint(self.held)
