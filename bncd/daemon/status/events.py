"""Keeps the latest lines of the log, for a page that is opened after the event."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

VERDICTS = "bncd.verdict"  # the name of their logger
MAX_EVENTS = 200  # of each logger, so that chatter cannot push out the verdicts
MAX_CHARACTERS = 500

_claimant: ContextVar[Events] = ContextVar("claimant")


class Event(NamedTuple):
    seconds: float  # of uptime, when it was last said
    first_seconds: float
    times: int
    level: str
    is_verdict: bool
    text: str


class Events(logging.Handler):
    """A line that is said again takes the place of its earlier self."""

    def __init__(self, uptime: Callable[[], float]) -> None:
        super().__init__()
        self._uptime = uptime
        self._by_logger: dict[str, dict[str, Event]] = {}  # by text, the oldest first

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """As a filter, since a handler would stop Python's own output of warnings where none is set up."""
        with contextlib.ExitStack() as stack:
            for logger in map(logging.getLogger, ("bncd", VERDICTS)):
                logger.addFilter(self._overhear)
                stack.callback(logger.removeFilter, self._overhear)
            yield

    @contextlib.contextmanager
    def claiming_lines(self) -> Iterator[None]:
        """Keeps what the tasks and callbacks that start in here log from the process's other nodes."""
        token = _claimant.set(self)
        try:
            yield
        finally:
            _claimant.reset(token)

    def emit(self, record: logging.LogRecord) -> None:
        if _claimant.get(self) is not self:
            return
        events = self._by_logger.setdefault(record.name, {})
        seconds, text = round(self._uptime(), 1), record.getMessage()[:MAX_CHARACTERS]
        level, is_verdict = record.levelname.lower(), record.name == VERDICTS
        earlier = events.pop(text, Event(seconds, seconds, 0, level, is_verdict, text))
        events[text] = earlier._replace(seconds=seconds, times=earlier.times + 1)
        if len(events) > MAX_EVENTS:
            del events[next(iter(events))]

    def since(self, seconds: float) -> list[Event]:
        """Oldest first."""
        self.acquire()  # threads log too
        try:
            kept = [event for events in self._by_logger.values() for event in events.values()]
        finally:
            self.release()
        return sorted((event for event in kept if event.seconds >= seconds), key=lambda event: event.seconds)

    def _overhear(self, record: logging.LogRecord) -> bool:
        self.handle(record)
        return True
