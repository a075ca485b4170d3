"""A small HTTP server that shares the packet loop's thread, and so is bounded every way."""

from __future__ import annotations

import asyncio
import contextlib
import ipaddress
import re
import socket
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import unquote

import h11

from bncd.daemon.io.sockets import is_loopback, unmapped
from bncd.protocol.config import IpAddress

MAX_CONNECTIONS = 32  # a new one closes the oldest, so that stuck clients cannot lock out a health check
MAX_REQUEST_BYTES = 16 * 1024  # browsers send localhost's cookies, whatever the port
CLIENT_SECONDS = 10.0  # to send its request, and again to take the answer
ACCEPT_GAP_SECONDS = 0.002  # a flood of connections waits in the kernel, not on this thread

# The page is one file. It may fetch from its own origin, and load nothing.
_POLICY = (
    "default-src 'none'; connect-src 'self'; img-src data:; "
    "style-src 'unsafe-inline'; script-src 'unsafe-inline'"
)
_HOST = re.compile(r"(?:\[(?P<ipv6>[^\]]*)\]|(?P<name>[^:]*))(?::[0-9]*)?")
_GZIP = re.compile(r"\bgzip\b(?!\s*;\s*q=0(?:\.0*)?\s*(?:,|$))", re.IGNORECASE)  # q=0 refuses it
_WRONG_HOST = "on loopback, ask for localhost or for an address such as 127.0.0.1"


class Request(NamedTuple):
    method: str
    path: str  # decoded, and without the query
    host: str  # by which the client knows this server, with the port
    client: IpAddress
    is_forwarded: bool  # by a proxy that says so
    takes_gzip: bool

    @property
    def is_from_this_host(self) -> bool:
        return self.client.is_loopback and not self.is_forwarded


class Response(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK
    is_gzip: bool = False


class HttpError(Exception):
    """The text is one line for the user."""

    def __init__(self, status: HTTPStatus, text: str | None = None) -> None:
        super().__init__(text)
        self.status, self.text = status, text


def plain(status: HTTPStatus, text: str | None = None) -> Response:
    return Response(f"{text or status.phrase}\n".encode(), status=status)


class HttpServer:
    """One request for each connection."""

    def __init__(self, listener: socket.socket, answer: Callable[[Request], Awaitable[Response]]) -> None:
        self._listener, self._route = listener, answer
        self._loop = asyncio.get_running_loop()
        self._connections: dict[asyncio.Task[None], None] = {}  # oldest first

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
            try:
                async with asyncio.timeout(CLIENT_SECONDS):
                    request = await self._read_request(connection, parser)
            except h11.RemoteProtocolError as error:
                reply = _encode(parser, plain(HTTPStatus(error.error_status_hint)))
            else:
                if request is None:
                    return
                response = await self._answer(request, connection)
                reply = _encode(parser, response, with_body=request.method != b"HEAD")
            async with asyncio.timeout(CLIENT_SECONDS):
                await self._loop.sock_sendall(connection, reply)

    async def _read_request(self, connection: socket.socket, parser: h11.Connection) -> h11.Request | None:
        while (event := parser.next_event()) is h11.NEED_DATA:
            parser.receive_data(await self._loop.sock_recv(connection, MAX_REQUEST_BYTES))
            await asyncio.sleep(ACCEPT_GAP_SECONDS)  # a request sent byte by byte is read in larger pieces
        return event if isinstance(event, h11.Request) else None

    async def _answer(self, asked: h11.Request, connection: socket.socket) -> Response:
        headers = {name.decode(): value.decode("latin-1") for name, value in asked.headers}
        own = connection.getsockname()
        if is_loopback(own) and "host" in headers and not _is_safe_host(headers["host"]):
            return plain(HTTPStatus.FORBIDDEN, _WRONG_HOST)
        request = Request(
            method=asked.method.decode(),
            path=unquote(asked.target.partition(b"?")[0]),
            host=headers.get("host") or str(unmapped(own)),  # HTTP/1.0 may name none; a browser does
            client=ipaddress.ip_address(unmapped(connection.getpeername()).host),
            is_forwarded="forwarded" in headers or "x-forwarded-for" in headers,
            takes_gzip=bool(_GZIP.search(headers.get("accept-encoding", ""))),
        )
        try:
            return await self._route(request)
        except HttpError as error:
            return plain(error.status, error.text)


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
    if response.is_gzip:
        headers["Content-Encoding"] = "gzip"
    status = response.status
    head = h11.Response(status_code=status.value, reason=status.phrase, headers=list(headers.items()))
    return parser.send(head) + (response.body if with_body else b"")
