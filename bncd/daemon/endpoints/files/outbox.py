"""The endpoint behind `bncd send`: it fills the tunnel from files that threads read and hash."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple, TypeVar

from bncd.daemon.endpoints.endpoint import Endpoint, Kind
from bncd.daemon.endpoints.files.parcels import Failure, Parcel, wrap
from bncd.daemon.endpoints.files.results import Result, results_of
from bncd.daemon.endpoints.files.source import BLOCK_BYTES, SourceFile
from bncd.daemon.endpoints.port import Port
from bncd.protocol.status import Delivery
from bncd.reliable.spans import Span
from bncd.transfer.listing import encode_listing
from bncd.transfer.messages import FileId, FormatError
from bncd.transfer.recipient import Outgoing
from bncd.transfer.sender import Sender
from bncd.transfer.streams import Streams

REVIEW_SECONDS = 0.05  # between looks at all but the data, which is fed at every poll

T = TypeVar("T")
U = TypeVar("U")

UnderWay = dict[
    str, list[tuple[SourceFile, Outgoing]]
]  # each recipient's open transfers, with their first files


class _Wrapping(NamedTuple):
    number: int
    outcome: Future[tuple[Parcel | None, list[Failure]]]


class _Hashing(NamedTuple):
    digest: Future[bytes]
    cancelled: threading.Event


class _Block(NamedTuple):
    file: FileId
    offset: int
    data: Future[bytes]


class Outbox(Endpoint):
    kind = Kind.FILE
    awaits_replies = True

    def __init__(
        self,
        port: Port,
        sender: Sender,
        streams: Streams,
        groups: Sequence[Sequence[SourceFile]],
        own_hops: int,
    ) -> None:
        """Each group makes one parcel. The first `own_hops` links are within this host, and do not count."""
        super().__init__(port)
        self.has_results = asyncio.Event()
        self._sender, self._streams, self._groups, self._own_hops = sender, streams, groups, own_hops
        self._results: list[Result] = []
        self._wrapping: _Wrapping | None = None
        self._parcels: dict[FileId, Parcel] = {}  # for as long as any recipient has them open
        self._hashing: dict[FileId, _Hashing] = {}
        self._block: _Block | None = None
        self._review_due = 0.0
        self._loop = asyncio.get_running_loop()
        # Hashing runs beside the sending, so that neither the first byte nor a resumed file waits for it.
        self._reader, self._hasher = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        port.loop.add_feeder(self._feed)

    @property
    def under_way(self) -> UnderWay:
        return {
            name: [(self._parcels[file].files[0], outgoing) for file, outgoing in recipient.open.items()]
            for name, recipient in self._sender.recipients.items()
        }

    def take_results(self) -> list[Result]:
        """Those of the files that have ended since the last call."""
        self._collect_results()
        results, self._results = self._results, []
        self.has_results.clear()
        return results

    def receive(self, delivery: Delivery, messages: list[bytes], now: float) -> None:
        for message in messages:
            try:
                self._streams.receive(delivery.flow, message, now)
            except FormatError:
                self.port.drops.add("malformed")
        self._review_soon()

    def close(self) -> None:
        self.port.loop.remove_feeder(self._feed)
        for file in list(self._parcels):
            self._retire(file)
        for executor in (self._reader, self._hasher):
            executor.shutdown(wait=False, cancel_futures=True)

    def _feed(self, now: float) -> None:
        """Called before each poll of the node."""
        if now >= self._review_due:
            self._review_due = now + REVIEW_SECONDS
            self._review(now)
        self._streams.send_pieces(self._fetch, now)

    def _review(self, now: float) -> None:
        self._collect_results()
        self._offer_more(now)
        for file, hashing in self._hashing.items():
            if hashing.digest.done() and (digest := self._outcome(file, hashing.digest)):
                self._sender.hashed(file, digest)
        self._streams.send_queries(now)

    def _collect_results(self) -> None:
        recipients = self._sender.recipients
        for name, recipient in recipients.items():
            hops = self._streams.hops.get(name)
            for outgoing in recipient.take_finished():
                self._announce(
                    results_of(name, self._parcels[outgoing.file], outgoing, hops and hops - self._own_hops)
                )
        for file in self._parcels.keys() - {file for each in recipients.values() for file in each.open}:
            self._retire(file)

    def _offer_more(self, now: float) -> None:
        if self._wrapping and self._wrapping.outcome.done():
            (number, outcome), self._wrapping = self._wrapping, None
            self._offer(number, *outcome.result(), now)
        if not self._wrapping and (wanted := self._sender.next_parcel(now)) is not None:
            self._wrapping = _Wrapping(wanted, self._start(self._reader, wrap, self._groups[wanted]))

    def _offer(self, number: int, parcel: Parcel | None, failures: list[Failure], now: float) -> None:
        listing = encode_listing(parcel.listing) if parcel and parcel.id.is_pack else None
        takers = self._sender.offer(number, parcel.id if parcel else None, listing, now)
        self._announce(Result(name, *failure) for name in takers for failure in failures)
        if parcel is None:
            return
        self._parcels.setdefault(parcel.id, parcel)
        if parcel.digest:
            self._sender.hashed(parcel.id, parcel.digest)
        elif parcel.id not in self._hashing:
            (file,), cancelled = parcel.files, threading.Event()
            self._hashing[parcel.id] = _Hashing(self._start(self._hasher, file.digest, cancelled), cancelled)

    def _fetch(self, file: FileId, span: Span) -> bytes | None:
        """The start of this span, or None while its block is being read."""
        block = self._block
        if block is not None and not block.data.done():
            return None
        if block is None or block.file != file or not 0 <= span.start - block.offset < BLOCK_BYTES:
            self._block = _Block(
                file, span.start, self._start(self._reader, self._parcels[file].read, span.start)
            )
            return None
        data = self._outcome(file, block.data)
        return data and data[span.start - block.offset : span.end - block.offset]

    def _outcome(self, file: FileId, job: Future[bytes]) -> bytes | None:
        """What a finished job read. If it failed, so has the file."""
        try:
            return job.result()
        except OSError as error:
            names, files = self._sender.abandon(file), self._parcels[file].files
            self._announce(
                Result(name, each, error.strerror or str(error)) for name in names for each in files
            )
            self._review_soon()
            return None

    def _retire(self, file: FileId) -> None:
        del self._parcels[file]
        if hashing := self._hashing.pop(file, None):
            hashing.cancelled.set()

    def _announce(self, results: Iterable[Result]) -> None:
        self._results += results
        if self._results:
            self.has_results.set()

    def _start(self, executor: ThreadPoolExecutor, job: Callable[[T], U], argument: T) -> Future[U]:
        def wake_loop(_: Future[U]) -> None:
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._review_soon)

        future = executor.submit(job, argument)
        future.add_done_callback(wake_loop)
        return future

    def _review_soon(self) -> None:
        self._review_due = 0.0
        self.port.loop.wake()
