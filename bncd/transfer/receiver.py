"""The receiving end. It calls a Storage, which may block, so the daemon gives it a thread of its own."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from bncd.protocol.status import Drop, Notice
from bncd.transfer.incoming import Incoming
from bncd.transfer.listing import Entry, Listing, decode_listing, is_one_file
from bncd.transfer.messages import REFUSALS, FileId, FormatError, Piece, Query, Receipt, Report, State, decode
from bncd.transfer.names import is_acceptable_name, printable
from bncd.transfer.storage import Storage
from bncd.transfer.unpacking import Outcome, objection_to, pieces_at_hand, store_entry

WINDOW_BYTES = 16 << 20  # unconfirmed, over all senders: 100 Mbit/s for a query's interval and a slow path
MAX_OPEN_FILES = 48  # three senders' worth
MAX_VERDICTS = 1024  # kept to answer again when the first answer is lost
IDLE_SECONDS = 10.0  # then a transfer's place is freed; its partial file stays


class Receiver:
    """Call `receive` for each message and then `work`; then empty `reports`, `notices` and `drops`."""

    def __init__(self, storage: Storage, limit: int | None = None) -> None:
        self._storage = storage
        self._limit, self._may_replace = limit, False
        self._open: dict[FileId, Incoming] = {}
        self._host = b""
        self._verdicts: dict[tuple[int, FileId], Report] = {}  # by flow, so that a new send gets a new try
        self.reports: list[tuple[int, Report]] = []
        self.notices: list[Notice] = []
        self.drops: Counter[Drop] = Counter()

    def set_limit(self, limit: int | None) -> None:
        """For the files that are offered from now on."""
        self._limit = limit

    def allow_replacing(self, is_allowed: bool) -> None:
        """Even then, a file is replaced only if its sender asks for that."""
        self._may_replace = is_allowed

    def set_host(self, name: bytes) -> None:
        """What a sender is told of where its files are."""
        self._host = name

    @property
    def has_work(self) -> bool:
        """Whether to call `work` again at once. Otherwise a few times a second will do."""
        return any(incoming.has_work for incoming in self._open.values())

    @property
    def is_idle(self) -> bool:
        return not self._open

    def receive(self, flow: int, data: bytes, now: float) -> None:
        try:
            message = decode(data)
            if isinstance(message, Report):
                raise FormatError("a report is for the sender")
            if isinstance(message, Piece) and message.is_bound:
                self._take_bound(message, now)
            elif (flow, message.file) not in self._verdicts:
                self._take(flow, message, now)
        except FormatError:
            self.drops[Drop.MALFORMED] += 1
            return
        if isinstance(message, Query) and message.wants_report:
            self.reports.append((flow, self._report(flow, message)))

    def work(self, now: float) -> None:
        """One bounded step of hashing, finishing and saving for each open file."""
        for incoming in list(self._open.values()):
            with self._refusing_on_error(incoming.flow, incoming.file, incoming.listing):
                incoming.hash_more()
                if incoming.matches is not None:
                    self._conclude(incoming, now)
                elif now - incoming.heard > IDLE_SECONDS and not incoming.has_unhashed:
                    self._set_aside(incoming)
                else:
                    incoming.save_if_due(now)

    def close(self) -> None:
        for incoming in list(self._open.values()):
            self._release(incoming)

    def _take(self, flow: int, message: Piece | Query, now: float) -> None:
        if message.file not in self._open:
            self._admit(flow, message, now)
        if (incoming := self._open.get(message.file)) is None:
            return
        incoming.hear(flow, now)
        if isinstance(message, Query):
            incoming.note_query(message)
        else:
            self._write(incoming, message, now)

    def _take_bound(self, piece: Piece, now: float) -> None:
        """Whoever has sent it, the hash that the transfer's own queries bring has the last word."""
        if incoming := self._open.get(piece.file):
            incoming.hear(incoming.flow, now)
            self._write(incoming, piece, now)
        else:
            self.drops[Drop.REFUSED_FLOW] += 1

    def _write(self, incoming: Incoming, piece: Piece, now: float) -> None:
        with self._refusing_on_error(incoming.flow, incoming.file, incoming.listing):
            if not incoming.write(piece, now):
                self.drops[Drop.TABLE_FULL] += 1

    def _admit(self, flow: int, message: Piece | Query, now: float) -> None:
        file, listing = message.file, _listing_in(message)
        if listing is None:
            if isinstance(message, Piece):
                self.drops[Drop.TABLE_FULL] += 1
        elif not file.is_pack and not is_acceptable_name(file.name):
            self._decide(flow, file, listing, Outcome(State.BAD_NAME))
        elif is_one_file(listing) and (objection := objection_to(listing[0], self._limit)):
            self._decide(flow, file, listing, objection)
        elif len(self._open) >= MAX_OPEN_FILES:
            self.drops[Drop.TABLE_FULL] += 1
        else:
            with self._refusing_on_error(flow, file, listing):
                self._begin(flow, message, listing, now)

    def _begin(self, flow: int, message: Piece | Query, listing: Listing, now: float) -> None:
        file, path = message.file, listing[0].path if is_one_file(listing) else None
        query = message if isinstance(message, Query) else None
        if not (query and query.replaces and self._may_replace):
            store = self._storage.open(file, path)
        elif query.wants_report:
            store = self._storage.open(file, path, replaces=True)
        else:  # the pieces come only once, and will not wait for a comparison
            store = self._storage.open_partial(file, path)
        incoming = self._open[file] = Incoming(file, listing, store, flow, now)
        if path is None:
            for piece in pieces_at_hand(self._storage, file, listing):
                incoming.inherit(piece, now)
        self._check_room(incoming, now)

    def _check_room(self, incoming: Incoming, now: float) -> None:
        if (
            incoming.held.total < incoming.file.size
            and self._bytes_awaited(now) > self._storage.spare_bytes()
        ):
            self._decide(incoming.flow, incoming.file, incoming.listing, Outcome(State.DISK_FULL))

    def _replaces(self, incoming: Incoming) -> bool:
        return incoming.replaces and self._may_replace

    def _bytes_awaited(self, now: float) -> int:
        live = (each for each in self._open.values() if now - each.heard <= IDLE_SECONDS)
        return sum(each.bytes_to_write for each in live)

    def _report(self, flow: int, query: Query) -> Report:
        if verdict := self._verdicts.get((flow, query.file)):
            return verdict._replace(stamp=query.stamp)
        incoming = self._open.get(query.file)
        if incoming is None or (incoming.store.is_published and self._replaces(incoming)):
            return Report(query.file, query.stamp, State.BUSY)
        window = WINDOW_BYTES // len({each.flow for each in self._open.values()})
        stored, missing = incoming.held.total, incoming.missing
        return Report(query.file, query.stamp, State.RECEIVING, stored, window, missing)

    def _conclude(self, incoming: Incoming, now: float) -> None:
        if incoming.matches:
            if not self._store_more(incoming):
                return
            state = State.STORED
        elif incoming.store.is_published and self._replaces(incoming):
            incoming.turn_to(self._storage.open_partial(incoming.file, incoming.listing[0].path))
            self._check_room(incoming, now)
            return
        elif incoming.store.is_published:
            state = State.EXISTS
        elif incoming.inherited:
            # The earlier bytes may be another file's, of the same name, size and time.
            self.notices.append(Notice("warning", f"{_label(incoming.listing)}: wrong hash; starting again"))
            incoming.start_again()
            return
        else:
            incoming.start_again()
            state = State.WRONG_HASH
        self._decide(incoming.flow, incoming.file, incoming.listing, Outcome(state), incoming.unpacked)

    def _store_more(self, incoming: Incoming) -> bool:
        """True once all of it has been dealt with."""
        replaces = self._replaces(incoming)

        def store(entry: Entry, data: bytes) -> Outcome:
            objection = objection_to(entry, self._limit)
            return objection or store_entry(self._storage, incoming.file, entry, data, replaces)

        if not is_one_file(incoming.listing):
            return incoming.unpack_more(store)
        incoming.store.publish(replaces)
        return True

    def _set_aside(self, incoming: Incoming) -> None:
        self._release(incoming)
        if not incoming.store.is_published:
            progress = f"{incoming.held.total} of {incoming.file.size} bytes"
            self.notices.append(
                Notice("warning", f"{_label(incoming.listing)}: has {progress}; send it again")
            )

    def _decide(
        self, flow: int, file: FileId, listing: Listing, whole: Outcome, each: Sequence[Outcome] = ()
    ) -> None:
        """The files of a pack that has been unpacked have each their own outcome."""
        refusals = tuple((place, state) for place, (state, _) in enumerate(each) if state != State.STORED)
        verdict = Report(file, 0, whole.state, receipt=Receipt(self._host, refusals))
        if len(self._verdicts) >= MAX_VERDICTS:
            del self._verdicts[next(iter(self._verdicts))]
        self._verdicts[flow, file] = verdict
        self.notices += map(_notice_of, listing, each or [whole] * len(listing))
        if incoming := self._open.get(file):
            self._release(incoming, keep=whole.state not in (State.STORED, State.EXISTS))
            if incoming.wants_report:
                self.reports.append((flow, verdict))

    def _release(self, incoming: Incoming, *, keep: bool = True) -> None:
        del self._open[incoming.file]
        with suppress(OSError):  # the last checkpoint still stands
            if not incoming.store.is_published:
                if keep and incoming.held:
                    incoming.save()
                else:
                    incoming.store.discard()
        incoming.store.close()

    @contextmanager
    def _refusing_on_error(self, flow: int, file: FileId, listing: Listing) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._decide(flow, file, listing, Outcome.of(error))


def _listing_in(message: Piece | Query) -> Listing | None:
    """A plain file is its own listing. Raises FormatError."""
    file = message.file
    if not file.is_pack:
        return (Entry(file.name, file.size),)
    return decode_listing(message.listing, file) if isinstance(message, Query) and message.listing else None


def _label(listing: Listing) -> str:
    return printable(listing[0].path) + (f" and {len(listing) - 1} more" if len(listing) > 1 else "")


def _notice_of(entry: Entry, outcome: Outcome) -> Notice:
    if outcome.state == State.STORED:
        return Notice("info", f"stored {printable(entry.path)} ({entry.size} bytes)")
    return Notice("warning", f"refused {printable(entry.path)}: {outcome.detail or REFUSALS[outcome.state]}")
