"""The endpoint behind `bncd send`: it fills the tunnel from files that threads read and hash."""

from __future__ import annotations

import asyncio
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple, TypeVar

from bncd.daemon.endpoints.endpoint import Endpoint, Kind
from bncd.daemon.endpoints.files.source import BLOCK_BYTES, SourceFile
from bncd.daemon.endpoints.port import Port
from bncd.transfer.messages import REFUSALS, FileId, FormatError, Piece, Report, State, decode, encode
from bncd.transfer.sender import MIN_PIECE_BYTES, Outgoing, Sender
from bncd.transfer.spans import Span

REVIEW_SECONDS = 0.05  # between looks at all but the data, which is fed at every poll

T = TypeVar("T")


class Result(NamedTuple):
    outgoing: Outgoing
    error: str | None


class _Hashing(NamedTuple):
    digest: Future[bytes]
    cancelled: threading.Event


class _Block(NamedTuple):
    file: FileId
    offset: int
    data: Future[bytes]


class Outbox(Endpoint):
    kind = Kind.FILE

    def __init__(self, port: Port, sender: Sender, files: Iterable[SourceFile]) -> None:
        super().__init__(port)
        self.sender = sender
        self._piece_bytes = MIN_PIECE_BYTES
        self._results: list[Result] = []
        self.has_results = asyncio.Event()
        self._sources = {file.id: file for file in files}
        self._waiting = deque(self._sources)
        self._hashing: dict[FileId, _Hashing] = {}
        self._block: _Block | None = None
        self._review_due = 0.0
        self._loop = asyncio.get_running_loop()
        # Hashing runs beside the sending, so that neither the first byte nor a resumed file waits for it.
        self._reader, self._hasher = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        port.loop.add_feeder(self._feed)

    @property
    def is_done(self) -> bool:
        return not (self._waiting or self.sender.open or self.sender.finished or self._results)

    def set_piece_bytes(self, size: int) -> None:
        self._piece_bytes = size

    def take_results(self) -> list[Result]:
        """Those of the files that have ended since the last call."""
        results, self._results = self._results, []
        self.has_results.clear()
        return results

    def deliver(self, flow: int, messages: list[bytes], now: float) -> None:
        for message in messages:
            self._take_report(message, now)

    def _take_report(self, message: bytes, now: float) -> None:
        try:
            report = decode(message)
        except FormatError:
            report = None
        if isinstance(report, Report):
            self.sender.receive(report, now)
            self._review_soon()
        else:
            self.port.drops.add("malformed")

    def _feed(self, now: float) -> None:
        """Called before each poll of the node."""
        if now >= self._review_due:
            self._review_due = now + REVIEW_SECONDS
            self._review(now)
        while self.port.room() > 0 and (wanted := self.sender.next_span(self._piece_bytes)):
            if (piece := self._fetch(*wanted)) is None:
                break
            self.port.submit([encode(piece)], now)
            self.sender.sent(piece.file, piece.span, now)

    def close(self) -> None:
        self.port.loop.remove_feeder(self._feed)
        for file in list(self._hashing):
            self._stop_hashing(file)
        for executor in (self._reader, self._hasher):
            executor.shutdown(wait=False, cancel_futures=True)

    def _review(self, now: float) -> None:
        while self._waiting and self.sender.wants_file:
            file, cancelled = self._waiting.popleft(), threading.Event()
            self.sender.add(file)
            job = self._start(self._hasher, self._sources[file].digest, cancelled)
            self._hashing[file] = _Hashing(job, cancelled)
        for file, hashing in list(self._hashing.items()):
            if hashing.digest.done() and file in self.sender.open:
                del self._hashing[file]
                if (digest := self._outcome(file, hashing.digest)) is not None:
                    self.sender.hashed(file, digest)
        for query in self.sender.queries(now):
            self.port.submit([encode(query)], now)
        while self.sender.finished:
            outgoing = self.sender.finished.pop(0)
            self._conclude(outgoing, REFUSALS.get(outgoing.verdict or State.STORED))

    def _fetch(self, file: FileId, span: Span) -> Piece | None:
        """The piece that starts this span, or None while its block is being read."""
        block = self._block
        if block is not None and not block.data.done():
            return None
        if block is None or block.file != file or not 0 <= span.start - block.offset < BLOCK_BYTES:
            self._block = _Block(
                file, span.start, self._start(self._reader, self._sources[file].read, span.start)
            )
            return None
        if (data := self._outcome(file, block.data)) is None:
            return None
        return Piece(file, span.start, data[span.start - block.offset : span.end - block.offset])

    def _outcome(self, file: FileId, job: Future[bytes]) -> bytes | None:
        """What a finished job read. If it failed, so has the file."""
        try:
            return job.result()
        except OSError as error:
            outgoing = self.sender.open[file]
            self.sender.abandon(file)
            self._conclude(outgoing, error.strerror or str(error))
            return None

    def _conclude(self, outgoing: Outgoing, error: str | None) -> None:
        self._stop_hashing(outgoing.file)
        self._results.append(Result(outgoing, error))
        self.has_results.set()
        self._review_soon()

    def _stop_hashing(self, file: FileId) -> None:
        if hashing := self._hashing.pop(file, None):
            hashing.cancelled.set()

    def _start(self, executor: ThreadPoolExecutor, job: Callable[[T], bytes], argument: T) -> Future[bytes]:
        def wake_loop(_: Future[bytes]) -> None:
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._review_soon)

        future = executor.submit(job, argument)
        future.add_done_callback(wake_loop)
        return future

    def _review_soon(self) -> None:
        self._review_due = 0.0
        self.port.loop.wake()
