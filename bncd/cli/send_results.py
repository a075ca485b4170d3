"""What `bncd send` says of each file, and in the end of each tree and of all members.

Failures go to standard error.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import click
from rich.filesize import decimal

from bncd.daemon.endpoints.files.results import Destination, Result
from bncd.daemon.endpoints.files.selection import Omission
from bncd.daemon.endpoints.files.source import SourceFile
from bncd.transfer.names import printable

NOT_REPLACED = "; only a plain file is replaced, and only where the node has --receive-replace on"


@dataclass
class _Tally:
    files: int = 0
    size: int = 0
    failures: int = 0
    has_begun: bool = False  # something of it is stored, or sent
    destination: Destination | None = None


class ResultPrinter:
    def __init__(self, *, replaces: bool) -> None:
        self._replaces = replaces
        self._trees: defaultdict[tuple[str, bytes], _Tally] = defaultdict(_Tally)  # by recipient and tree
        self._has_all: dict[str, bool] = {}  # by recipient: whether nothing has failed there
        self._given_up: set[str] = set()
        self._omitted: list[bytes] = []  # the paths that failed before anything was sent
        self._unread: set[bytes] = set()  # and later, on this host, which is said only once

    @property
    def has_failures(self) -> bool:
        return bool(self._omitted) or not self._has_all or not all(self._has_all.values())

    def print_omission(self, omission: Omission) -> None:
        if omission.is_failure:
            self._omitted.append(omission.path)
        _complain(f"{printable(omission.path)}: {omission.reason}", is_failure=omission.is_failure)

    def print_result(self, result: Result) -> None:
        file, destination = result.file, result.destination
        self._has_all[result.recipient] = self._has_all.get(result.recipient, True) and not result.error
        tally = self._trees[result.recipient, file.tree] if file.tree else _Tally()
        if result.error is None:
            click.echo(f"{printable(file.path)}: {_success(result)}")
            tally.files += not file.is_folder
            tally.size += file.size
            tally.has_begun, tally.destination = True, destination
            return
        tally.failures += 1
        if destination:
            hint = NOT_REPLACED if result.is_taken and self._replaces else ""
            _complain(f"{printable(file.path)}: {result.error}{hint} ({_where(destination)})")
        elif file.path not in self._unread:
            self._unread.add(file.path)
            _complain(f"{printable(file.path)}: {result.error}")

    def print_giving_up(self, recipient: str, reason: str, *, is_failure: bool) -> None:
        self._given_up.add(recipient)
        if is_failure:
            self._has_all[recipient] = False
        _complain(f"to {recipient}: {reason}" if recipient else reason, is_failure=is_failure)

    def sum_up_trees(self) -> None:
        for (recipient, tree), tally in self._trees.items():
            if recipient in self._given_up or not tally.has_begun:
                continue
            name, amount = printable(tree), _amount(tally.files, tally.size)
            if tally.destination:
                outcome = f"stored {amount} {_where(tally.destination)}"
            else:
                outcome = f"sent {amount}; delivery is unconfirmed"
            if failures := tally.failures + sum(path.startswith(tree + b"/") for path in self._omitted):
                _complain(f"{name}/ is incomplete: {failures:,} failed; {outcome}")
            else:
                click.echo(f"{name}/: {outcome}")

    def sum_up_recipients(self, files: Sequence[SourceFile]) -> None:
        amount = _amount(sum(not file.is_folder for file in files), sum(file.size for file in files))
        served = sorted(name for name, has_all in self._has_all.items() if has_all)
        line = f"{amount} stored on {len(served)} of {_count(len(self._has_all), 'member')}"
        line += f": {', '.join(served)}" if served else ""
        if lacking := sorted(self._has_all.keys() - served):
            line += f"; incomplete on {', '.join(lacking)}"
        if self._omitted:
            line += f"; {len(self._omitted):,} more could not be sent"
        if self.has_failures:
            _complain(line)
        else:
            click.echo(line)


def _complain(text: str, *, is_failure: bool = True) -> None:
    click.echo(f"bncd: {text}" if is_failure else f"bncd: warning: {text}", err=True)


def _amount(files: int, size: int) -> str:
    return f"{_count(files, 'file')} ({decimal(size)})"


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
