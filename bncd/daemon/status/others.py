"""Fetches other members' pages over the mesh, and gives them this node's."""

from __future__ import annotations

import asyncio
from collections.abc import Coroutine
from functools import partial
from http import HTTPStatus
from typing import Any, NamedTuple

from bncd.daemon.io.clock import clock
from bncd.daemon.io.roster_file import seconds_since
from bncd.daemon.status import words
from bncd.daemon.status.compression import expand
from bncd.daemon.status.http import HttpError, Response
from bncd.daemon.status.pages import CONTENT_TYPES, Pages
from bncd.protocol.config import STATUS_TUNNEL
from bncd.protocol.mesh.survey import listed
from bncd.protocol.node import Node
from bncd.reliable.messages import Reason
from bncd.reliable.questions import MAX_ASKING, TIMEOUT, Answer, Questions, Respond

SHARED_PAGES = ("status", "metrics")
MAX_PAGE_BYTES = 8 << 20
# An answer serves all who want it for this long, and holds its place among the questions. So no number of
# HTTP clients puts more than a few questions a second to one member.
REUSE_SECONDS = 0.5

_FAILURES = {
    Reason.FORBIDDEN: (HTTPStatus.FORBIDDEN, "the mesh's rules do not let this node reach the status of {}"),
    Reason.FULL: (HTTPStatus.TOO_MANY_REQUESTS, "{} has too many questions to answer; try again shortly"),
    Reason.DECLINED: (HTTPStatus.BAD_GATEWAY, "{} does not know this node as a member yet"),
    Reason.RESET: (
        HTTPStatus.BAD_GATEWAY,
        "the answer of {} is too long for the mesh; ask it on its own host",
    ),
    Reason.UNREACHABLE: (HTTPStatus.SERVICE_UNAVAILABLE, "{} has just gone out of reach"),
    Reason.UNANSWERED: (
        HTTPStatus.GATEWAY_TIMEOUT,
        f"{{}} has not answered within {TIMEOUT:g} s; 'bncd path' with its name shows the way there",
    ),
}
_INTERRUPTED = HTTPStatus.BAD_GATEWAY, "{} has broken off its answer, as when it restarts"


class _Fetched(NamedTuple):
    packed: bytes
    text: bytes


class Others:
    def __init__(self, node: Node, questions: Questions, pages: Pages) -> None:
        self._node, self._questions, self._pages = node, questions, pages
        self._fetches: dict[tuple[str, str], asyncio.Future[_Fetched | HttpError]] = {}  # by member and page
        self._places = asyncio.Semaphore(MAX_ASKING)
        self._tasks: set[asyncio.Task[None]] = set()
        for name in SHARED_PAGES:
            questions.answer_with(name.encode(), partial(self._start_answering, name))

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def check_reach(self, member: str) -> None:
        """Raises HttpError unless this node can put a question to that other member."""
        mesh, certificate = self._node.mesh, self._node.trust.certificate
        if sighting := mesh.roster.absent.get(member):
            seen = words.ago(seconds_since(sighting), is_rough=sighting.date is not None)
            place = f", beside {listed(list(sighting.neighbours))}" if sighting.neighbours else ""
            raise HttpError(HTTPStatus.SERVICE_UNAVAILABLE, f"{member} is gone; last seen {seen}{place}")
        if problem := mesh.explain(member, STATUS_TUNNEL):
            is_known = member in mesh.topology.nodes or mesh.is_contested(member)
            raise HttpError(HTTPStatus.SERVICE_UNAVAILABLE if is_known else HTTPStatus.NOT_FOUND, problem)
        if certificate and certificate.is_relay_only:
            raise HttpError(
                HTTPStatus.FORBIDDEN, "this node's invitation lets it only relay, so it cannot ask"
            )

    async def fetch(self, member: str, page: str, *, gzip: bool) -> Response:
        """Raises HttpError."""
        self.check_reach(member)
        if (member, page) not in self._fetches:
            self._fetches[member, page] = asyncio.get_running_loop().create_future()
            self._spawn(self._fetch_for_all(member, page))
        outcome = await asyncio.shield(self._fetches[member, page])
        if isinstance(outcome, HttpError):
            raise HttpError(outcome.status, outcome.text)
        return Response(outcome.packed if gzip else outcome.text, CONTENT_TYPES[page], is_gzip=gzip)

    async def _fetch_for_all(self, member: str, page: str) -> None:
        shared = self._fetches[member, page]
        async with self._places:
            try:
                shared.set_result(await self._ask(member, page))
            except HttpError as error:
                shared.set_result(error)
            await asyncio.sleep(REUSE_SECONDS)
        del self._fetches[member, page]

    async def _ask(self, member: str, page: str) -> _Fetched:
        self.check_reach(member)  # again, since it may have waited for its place
        answers: asyncio.Queue[Answer] = asyncio.Queue(1)
        self._questions.ask(member, page.encode(), answers.put_nowait, clock())
        answer = await answers.get()
        if isinstance(answer, Reason):
            status, text = _FAILURES.get(answer, _INTERRUPTED)
            raise HttpError(status, text.format(member))
        try:
            return _Fetched(answer, await expand(answer, MAX_PAGE_BYTES))
        except ValueError as error:
            raise HttpError(HTTPStatus.BAD_GATEWAY, f"the answer of {member} {error}") from None

    def _start_answering(self, page: str, respond: Respond) -> None:
        self._spawn(self._answer(page, respond))

    async def _answer(self, page: str, respond: Respond) -> None:
        response = await self._pages.serve(page, gzip=True)
        respond(response.body, clock())

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
