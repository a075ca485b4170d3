"""What the HTTP server answers, by path, and to whom."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable
from http import HTTPStatus

from bncd.daemon.io.clock import clock
from bncd.daemon.settings.setup import Setup
from bncd.daemon.status.figures.figure import Report
from bncd.daemon.status.figures.verdict import traces
from bncd.daemon.status.http import HttpError, Request, Response, plain
from bncd.daemon.status.others import SHARED_PAGES, Others
from bncd.daemon.status.pages import CONTENT_TYPES, Pages
from bncd.daemon.status.way import trace_way
from bncd.protocol.node import Node

MEMBERS = "/members/"


class Routes:
    def __init__(
        self,
        node: Node,
        pages: Pages,
        others: Others,
        setup: Callable[[], Setup],
        is_stopping: Callable[[], bool],
        wake: Callable[[], None],
    ) -> None:
        self._node, self._pages, self._others = node, pages, others
        self._setup, self._is_stopping, self._wake = setup, is_stopping, wake

    async def answer(self, request: Request) -> Response:
        """Raises HttpError."""
        path = request.path
        if request.method == "DELETE" and path.startswith(MEMBERS):
            return self._forget(request, _normal(path.removeprefix(MEMBERS)))
        member, _, page = path.removeprefix(MEMBERS).rpartition("/")  # a name may have a slash in it
        is_of_member = path.startswith(MEMBERS) and member and page in (*SHARED_PAGES, "path")
        if not is_of_member and (member or page not in (*CONTENT_TYPES, "healthz", "targets")):
            raise HttpError(HTTPStatus.NOT_FOUND)
        if request.method not in ("GET", "HEAD"):
            raise HttpError(HTTPStatus.METHOD_NOT_ALLOWED)

        if is_of_member:
            return await self._of_member(request, _normal(member), page)
        if page == "targets":
            self._check_may_ask(request)
            return await self._pages.serve_json(lambda: self._targets(request.host), gzip=request.takes_gzip)
        if page != "healthz":
            return await self._pages.serve(page, gzip=request.takes_gzip)
        if self._is_stopping():
            raise HttpError(HTTPStatus.SERVICE_UNAVAILABLE, "stopping")
        return plain(HTTPStatus.OK, "ok")

    async def _of_member(self, request: Request, member: str, page: str) -> Response:
        self._check_may_ask(request)
        if page == "path":
            self._others.check_reach(member)
            paths, is_fresh = await trace_way(self._node, member, self._setup().tunnels, self._wake)
            self._others.check_reach(member)  # it may have gone meanwhile
            return await self._pages.serve_json(
                lambda: {"name": member, "fresh": is_fresh, "traces": traces(paths)}, gzip=request.takes_gzip
            )
        if self._node.mesh.is_called(member):
            return await self._pages.serve(page, gzip=request.takes_gzip)
        return await self._others.fetch(member, page, gzip=request.takes_gzip)

    def _targets(self, host: str) -> list[Report]:
        """Prometheus's HTTP discovery. A member that has gone stays a target, so that it counts as down."""
        mesh = self._node.mesh
        return [
            {"targets": [host], "labels": {"instance": name, "__metrics_path__": f"{MEMBERS}{name}/metrics"}}
            for name in sorted([*mesh.topology.namesakes.keys() | mesh.roster.absent.keys()])
        ]

    def _forget(self, request: Request, member: str) -> Response:
        """A web page cannot send DELETE to another origin without a consent that this server never gives."""
        mesh = self._node.mesh
        if not request.is_from_this_host:
            raise HttpError(HTTPStatus.FORBIDDEN, "only a program on the node's own host may have it forget")
        self._check_is_member()
        if member in mesh.topology.namesakes:
            raise HttpError(HTTPStatus.CONFLICT, f"{member} is in reach; only one that has gone is forgotten")
        if member not in mesh.roster.absent:
            raise HttpError(HTTPStatus.NOT_FOUND, f"this node remembers no member named {member}")
        mesh.forget(member, clock())
        self._wake()
        return plain(HTTPStatus.OK, "forgotten")

    def _check_may_ask(self, request: Request) -> None:
        """Whoever opens one node's port to a network does not thereby open all the other members."""
        if not (request.is_from_this_host or any(request.client in each for each in self._setup().ask_from)):
            problem = "only this node's own host may ask other members through it"
            raise HttpError(HTTPStatus.FORBIDDEN, f"{problem}; add {request.client} to its ask_from")
        self._check_is_member()

    def _check_is_member(self) -> None:
        if not self._node.mesh.name:
            raise HttpError(HTTPStatus.NOT_FOUND, "this node is no member of a mesh that keeps a map")


def _normal(name: str) -> str:
    return unicodedata.normalize("NFC", name)
