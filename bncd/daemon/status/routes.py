"""What the HTTP server answers, by path."""

from __future__ import annotations

import importlib
from collections.abc import Awaitable, Callable
from http import HTTPStatus

from bncd.daemon.io.threads import in_thread
from bncd.daemon.status import page
from bncd.daemon.status.figures.figure import Report
from bncd.daemon.status.http import Response, Routes, plain
from bncd.daemon.status.snapshot import Snapshot
from bncd.daemon.status.turns import gather, to_json

_loaded: set[str] = set()  # sys.modules also lists a module that is still loading


def routes(
    snapshot: Callable[[], Awaitable[Snapshot]], past: Callable[[], Report], is_stopping: Callable[[], bool]
) -> Routes:
    html = page.build()

    async def serve_page() -> Response:
        return Response(html, "text/html; charset=utf-8")

    async def serve_health() -> Response:
        if is_stopping():
            return plain(HTTPStatus.SERVICE_UNAVAILABLE, "stopping")
        return plain(HTTPStatus.OK, "ok")

    async def serve_status() -> Response:
        await _load("bncd.daemon.status.figures.node")
        from bncd.daemon.status.figures.node import report

        return Response((await to_json(report(await snapshot()))).encode(), "application/json")

    async def serve_history() -> Response:
        return Response((await to_json(past())).encode(), "application/json")

    async def serve_metrics() -> Response:
        await _load("bncd.daemon.status.exposition")
        from bncd.daemon.status.exposition import CONTENT_TYPE, render
        from bncd.daemon.status.figures.node import report

        return Response(await render(await gather(report(await snapshot()))), CONTENT_TYPE)

    return {
        "/": serve_page,
        "/healthz": serve_health,
        "/status": serve_status,
        "/history": serve_history,
        "/metrics": serve_metrics,
    }


async def _load(module: str) -> None:
    """Its libraries take megabytes, which a node that nobody asks is spared, and too long for this thread."""
    if module not in _loaded:
        await in_thread(lambda: importlib.import_module(module))
        _loaded.add(module)
