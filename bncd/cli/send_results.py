"""What `bncd send` says of each file, and in the end of each tree. Failures go to standard error."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import click
from rich.filesize import decimal

from bncd.daemon.endpoints.files.results import Destination, Result
from bncd.daemon.endpoints.files.selection import Omission
from bncd.transfer.names import printable


@dataclass
class _Tally:
    files: int = 0
    size: int = 0
    failures: int = 0
    has_begun: bool = False  # something of it is stored, or sent
    destination: Destination | None = None


class ResultPrinter:
    def __init__(self) -> None:
        self.has_failures = False
        self._trees: defaultdict[bytes, _Tally] = defaultdict(_Tally)

    def print_omission(self, omission: Omission) -> None:
        if omission.is_failure:
            self._fail(omission.path, omission.reason)
        else:
            click.echo(f"bncd: warning: {printable(omission.path)}: {omission.reason}", err=True)

    def print_result(self, result: Result) -> None:
        file, destination = result.file, result.destination
        if result.error:
            self._fail(file.path, result.error + (f" ({_where(destination)})" if destination else ""))
            return
        click.echo(f"{printable(file.path)}: {_success(result)}")
        if file.tree:
            tally = self._trees[file.tree]
            tally.files += not file.is_folder
            tally.size += file.size
            tally.has_begun, tally.destination = True, destination

    def sum_up_trees(self) -> None:
        for tree, tally in self._trees.items():
            name, amount = printable(tree), f"{_count(tally.files, 'file')} ({decimal(tally.size)})"
            if tally.destination:
                outcome = f"stored {amount} {_where(tally.destination)}"
            else:
                outcome = f"sent {amount}; delivery is unconfirmed"
            if not tally.failures:
                click.echo(f"{name}/: {outcome}")
            elif tally.has_begun:
                click.echo(f"bncd: {name}/ is incomplete: {tally.failures:,} failed; {outcome}", err=True)

    def _fail(self, path: bytes, reason: str) -> None:
        self.has_failures = True
        click.echo(f"bncd: {printable(path)}: {reason}", err=True)
        tree, slash, _ = path.partition(b"/")
        if slash:
            self._trees[tree].failures += 1


def _success(result: Result) -> str:
    what = "an empty folder" if result.file.is_folder else decimal(result.file.size)
    if result.destination is None:
        return f"sent {what}; delivery is unconfirmed"
    resumed = f" ({decimal(result.resumed)} was already there)" if result.resumed else ""
    digest = "" if result.file.is_folder else f", SHA-256 {result.digest.hex()}"
    return f"stored {what}{resumed}{digest} {_where(result.destination)}"


def _where(destination: Destination) -> str:
    away = "" if destination.hops is None else f", {_count(destination.hops, 'hop')} away"
    return f"on {destination.host}{away}"


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}" + "s" * (number != 1)
