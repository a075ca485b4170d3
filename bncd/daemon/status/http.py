"""A small read-only HTTP server that shares the packet loop's thread, and so is bounded every way."""

from __future__ import annotations

import asyncio
import contextlib
import ipaddress
import re
import socket
from collections.abc import Awaitable, Callable, Mapping
from http import HTTPStatus
from time import thread_time
from typing import NamedTuple

import h11

from bncd.daemon.io.sockets import is_loopback

MAX_CONNECTIONS = 32  # a new one closes the oldest, so that stuck clients cannot lock out a health check
MAX_REQUEST_BYTES = 16 * 1024  # browsers send localhost's cookies, whatever the port
CONNECTION_SECONDS = 10.0
REST_PER_WORK = 9  # after each answer; it holds HTTP to a tenth of the thread's time
MAX_REST_SECONDS = 0.5
ACCEPT_GAP_SECONDS = 0.002  # a flood of connections waits in the kernel, not on this thread

# The page is one file. It may fetch from its own origin, and load nothing.
_POLICY = (
    "default-src 'none'; connect-src 'self'; img-src data:; "
    "style-src 'unsafe-inline'; script-src 'unsafe-inline'"
)
_HOST = re.compile(r"(?:\[(?P<ipv6>[^\]]*)\]|(?P<name>[^:]*))(?::[0-9]*)?")
_WRONG_HOST = "on loopback, ask for localhost or for an address such as 127.0.0.1"


class Response(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


Routes = Mapping[str, Callable[[], Awaitable[Response]]]


def plain(status: HTTPStatus, text: str | None = None) -> Response:
    return Response(f"{text or status.phrase}\n".encode(), status=status)


class HttpServer:
    """One request for each connection."""

    def __init__(self, listener: socket.socket, routes: Routes) -> None:
        self._listener, self._routes = listener, routes
        self._loop = asyncio.get_running_loop()
        self._connections: dict[asyncio.Task[None], None] = {}  # oldest first
        self._turn = asyncio.Lock()
        self._rested_at = 0.0

    async def serve(self) -> None:
        """Runs until it is cancelled."""
        try:
            while True:
                with contextlib.suppress(OSError):  # out of descriptors, or the client has left
                    connection, _ = await self._loop.sock_accept(self._listener)
                    self._admit(connection)
                await asyncio.sleep(ACCEPT_GAP_SECONDS)
        finally:
            for task in self._connections:
                task.cancel()

    def _admit(self, connection: socket.socket) -> None:
        if len(self._connections) >= MAX_CONNECTIONS:
            oldest = next(iter(self._connections))
            del self._connections[oldest]
            oldest.cancel()

        def finish(task: asyncio.Task[None]) -> None:
            self._connections.pop(task, None)
            connection.close()

        task = asyncio.create_task(self._converse(connection))
        task.add_done_callback(finish)
        self._connections[task] = None

    async def _converse(self, connection: socket.socket) -> None:
        parser = h11.Connection(h11.SERVER, max_incomplete_event_size=MAX_REQUEST_BYTES)
        with contextlib.suppress(OSError):  # TimeoutError is one
            async with asyncio.timeout(CONNECTION_SECONDS):
                try:
                    request = await self._read_request(connection, parser)
                except h11.RemoteProtocolError as error:
                    reply = _encode(parser, plain(HTTPStatus(error.error_status_hint)))
                else:
                    if request is None:
                        return
                    response = await self._answer(request, is_loopback(connection.getsockname()))
                    reply = _encode(parser, response, with_body=request.method != b"HEAD")
                await self._loop.sock_sendall(connection, reply)

    async def _read_request(self, connection: socket.socket, parser: h11.Connection) -> h11.Request | None:
        while (event := parser.next_event()) is h11.NEED_DATA:
            parser.receive_data(await self._loop.sock_recv(connection, MAX_REQUEST_BYTES))
            await asyncio.sleep(ACCEPT_GAP_SECONDS)  # a request sent byte by byte is read in larger pieces
        return event if isinstance(event, h11.Request) else None

    async def _answer(self, request: h11.Request, is_on_loopback: bool) -> Response:
        hosts = (value.decode("latin-1") for name, value in request.headers if name == b"host")
        if is_on_loopback and not all(map(_is_safe_host, hosts)):  # HTTP/1.0 may name none; a browser does
            return plain(HTTPStatus.FORBIDDEN, _WRONG_HOST)
        route = self._routes.get(request.target.partition(b"?")[0].decode("latin-1"))
        if route is None:
            return plain(HTTPStatus.NOT_FOUND)
        if request.method not in (b"GET", b"HEAD"):
            return plain(HTTPStatus.METHOD_NOT_ALLOWED)
        async with self._turn:
            await asyncio.sleep(max(0.0, self._rested_at - self._loop.time()))
            started = thread_time()
            response = await route()
            rest = min((thread_time() - started) * REST_PER_WORK, MAX_REST_SECONDS)
            self._rested_at = self._loop.time() + rest
        return response


def _is_safe_host(host: str) -> bool:
    """Whether it is `localhost` or a literal address, with any port.

    The owner of any other name can point it at loopback, and a browser then lets that name's pages read the
    answers (DNS rebinding).
    """
    match = _HOST.fullmatch(host)
    if match is None:
        return False
    try:
        ipaddress.ip_address(match["ipv6"] or match["name"] or "")
    except ValueError:
        return (match["name"] or "").lower() in ("localhost", "localhost.")
    return True


def _encode(parser: h11.Connection, response: Response, with_body: bool = True) -> bytes:
    headers = {
        "Content-Type": response.content_type,
        "Content-Length": str(len(response.body)),
        "Allow": "GET, HEAD",
        "Cache-Control": "no-store",
        "Connection": "close",
        "Content-Security-Policy": _POLICY,
        "X-Content-Type-Options": "nosniff",
    }
    status = response.status
    head = h11.Response(status_code=status.value, reason=status.phrase, headers=list(headers.items()))
    return parser.send(head) + (response.body if with_body else b"")
