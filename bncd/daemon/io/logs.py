"""The log: one line an event, on standard error, written by a thread so that a full pipe stops no packet."""

from __future__ import annotations

import contextlib
import logging
import os
import queue
import sys
import threading
from collections.abc import Iterator

MAX_WAITING_LINES = 1000
FLUSH_SECONDS = 1.0  # at exit, in case nobody reads

_SYSLOG_LEVELS = {logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


class _Handler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: queue.Queue[str | None] = queue.Queue(MAX_WAITING_LINES)
        self._skipped = 0
        self._to_journal = _is_journal()
        self.setFormatter(logging.Formatter("%(message)s"))

    def emit(self, record: logging.LogRecord) -> None:
        if self._to_journal:  # which adds the time itself, and reads the level from the prefix
            prefix = f"<{_SYSLOG_LEVELS.get(record.levelno, 3)}>"
        else:
            prefix = (
                f"{logging.Formatter().formatTime(record, '%Y-%m-%d %H:%M:%S')} {record.levelname.lower()}: "
            )
        skipped = f" ({self._skipped} lines before this were dropped)" if self._skipped else ""
        try:
            self.lines.put_nowait(f"{prefix}{self.format(record)}{skipped}\n")
            self._skipped = 0
        except queue.Full:
            self._skipped += 1

    def write_all(self) -> None:
        while (line := self.lines.get()) is not None:
            with contextlib.suppress(OSError):
                os.write(sys.stderr.fileno(), line.encode(errors="backslashreplace"))


def _is_journal() -> bool:
    with contextlib.suppress(OSError):
        stream = os.fstat(sys.stderr.fileno())
        return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    return False


@contextlib.contextmanager
def logging_to_stderr() -> Iterator[None]:
    handler = _Handler()
    writer = threading.Thread(target=handler.write_all, daemon=True)
    writer.start()
    logging.getLogger().addHandler(handler)
    logging.getLogger("bncd").setLevel(logging.INFO)
    try:
        yield
    finally:
        logging.getLogger().removeHandler(handler)
        with contextlib.suppress(queue.Full):
            handler.lines.put_nowait(None)
        writer.join(FLUSH_SECONDS)
