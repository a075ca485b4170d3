"""What a node says of itself, to an HTTP client or to another member."""

from __future__ import annotations

import asyncio
import importlib
from collections.abc import Awaitable, Callable
from time import thread_time

from bncd.daemon.io.clock import clock
from bncd.daemon.io.threads import in_thread
from bncd.daemon.status import page
from bncd.daemon.status.compression import compress
from bncd.daemon.status.figures.figure import Report
from bncd.daemon.status.http import Response
from bncd.daemon.status.snapshot import Snapshot
from bncd.daemon.status.turns import gather, to_json

REST_PER_WORK = 9  # after each page; it holds them all to a tenth of the thread's time
MAX_REST_SECONDS = 0.5

JSON = "application/json"
CONTENT_TYPES = {
    "": "text/html; charset=utf-8",
    "status": JSON,
    "history": JSON,
    "metrics": "text/plain; version=0.0.4; charset=utf-8",
}

_loaded: set[str] = set()  # sys.modules also lists a module that is still loading


class Pages:
    def __init__(self, snapshot: Callable[[], Awaitable[Snapshot]], past: Callable[[], Report]) -> None:
        self._snapshot, self._past = snapshot, past
        self._html = page.build()
        self._writers = {
            "": self._write_html,
            "status": self._write_status,
            "history": self._write_history,
            "metrics": self._write_metrics,
        }
        self._turn = asyncio.Lock()
        self._rested_at = 0.0

    async def serve(self, name: str, *, gzip: bool) -> Response:
        """Takes a name from CONTENT_TYPES."""
        return await self._in_turn(self._writers[name], CONTENT_TYPES[name], gzip)

    async def serve_json(self, answer: Callable[[], object], *, gzip: bool) -> Response:
        return await self._in_turn(lambda: _encoded(answer()), JSON, gzip)

    async def _in_turn(
        self, write: Callable[[], Awaitable[bytes]], content_type: str, gzip: bool
    ) -> Response:
        async with self._turn:
            await asyncio.sleep(max(0.0, self._rested_at - clock()))
            started = thread_time()
            try:
                body = await write()
                return Response(await compress(body) if gzip else body, content_type, is_gzip=gzip)
            finally:
                self._rested_at = clock() + min((thread_time() - started) * REST_PER_WORK, MAX_REST_SECONDS)

    async def _write_html(self) -> bytes:
        return self._html

    async def _write_status(self) -> bytes:
        await _load("bncd.daemon.status.figures.node")
        from bncd.daemon.status.figures.node import report

        return await _encoded(report(await self._snapshot()))

    async def _write_history(self) -> bytes:
        return await _encoded(self._past())

    async def _write_metrics(self) -> bytes:
        await _load("bncd.daemon.status.exposition")
        from bncd.daemon.status.exposition import render
        from bncd.daemon.status.figures.node import report

        return await render(await gather(report(await self._snapshot())))


async def _encoded(answer: object) -> bytes:
    return (await to_json(answer)).encode()


async def _load(module: str) -> None:
    """Its libraries take megabytes, which a node that nobody asks is spared, and too long for this thread."""
    if module not in _loaded:
        await in_thread(lambda: importlib.import_module(module))
        _loaded.add(module)
