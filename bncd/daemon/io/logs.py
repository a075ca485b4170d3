"""The log: one line an event, on standard error, written by a thread so that a full pipe stops no packet."""

from __future__ import annotations

import contextlib
import logging
import os
import queue
import sys
from collections.abc import Iterator
from logging.handlers import QueueHandler, QueueListener

MAX_WAITING_LINES = 1000
FLUSH_SECONDS = 1.0  # at exit, in case nobody reads

_SYSLOG_LEVELS = {logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


class _LineFormatter(logging.Formatter):
    def __init__(self, to_journal: bool) -> None:
        super().__init__()
        self._to_journal = to_journal

    def format(self, record: logging.LogRecord) -> str:
        text = super().format(record)
        if self._to_journal:  # which adds the time itself, and reads the level from the prefix
            return f"<{_SYSLOG_LEVELS.get(record.levelno, 3)}>{text}"
        return f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {record.levelname.lower()}: {text}"


class _DroppingHandler(QueueHandler):
    """Drops a line when the queue is full, and says so in the next that fits."""

    _dropped = 0

    def enqueue(self, record: logging.LogRecord) -> None:
        if self._dropped:
            record.msg += f" ({self._dropped} lines before this were dropped)"
        try:
            super().enqueue(record)
            self._dropped = 0
        except queue.Full:
            self._dropped += 1


class _StderrWriter(QueueListener):
    """Unlike a handler or a stream it takes no lock, which a full pipe would hold and the exit wait for."""

    def handle(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):
            os.write(sys.stderr.fileno(), f"{record.msg}\n".encode(errors="backslashreplace"))

    def stop(self) -> None:
        """The inherited one would wait for ever if nobody reads."""
        with contextlib.suppress(queue.Full):
            self.enqueue_sentinel()
        if self._thread:
            self._thread.join(FLUSH_SECONDS)


def _is_journal() -> bool:
    with contextlib.suppress(OSError):
        stream = os.fstat(sys.stderr.fileno())
        return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    return False


@contextlib.contextmanager
def logging_to_stderr() -> Iterator[None]:
    records: queue.Queue[logging.LogRecord] = queue.Queue(MAX_WAITING_LINES)
    handler, writer = _DroppingHandler(records), _StderrWriter(records)
    handler.setFormatter(_LineFormatter(_is_journal()))
    writer.start()
    logging.getLogger().addHandler(handler)
    logging.getLogger("bncd").setLevel(logging.INFO)
    try:
        yield
    finally:
        logging.getLogger().removeHandler(handler)
        writer.stop()
