"""What `bncd send` shows: a bar on a terminal, a line now and then elsewhere, and each file's result."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Self

import click
from rich import progress as bars
from rich.console import Console
from rich.filesize import decimal
from rich.table import Column

from bncd.daemon.endpoints.files.outbox import Result
from bncd.transfer.messages import FileId
from bncd.transfer.sender import Outgoing

LINE_SECONDS = 10  # between lines of progress in a log
RATE_SECONDS = 10  # that the rate and the time left are averaged over


class SendProgress:
    def __init__(self, files: Sequence[FileId], *, confirmed: bool) -> None:
        self.failures = 0
        self._confirmed = confirmed
        self._finished_bytes = 0
        self._skipped_bytes = 0  # of the finished files: resumed or refused
        self._skipped_shown = 0
        self._line_due = time.monotonic() + LINE_SECONDS
        self._console = Console(stderr=True)
        self._bar = bars.Progress(
            bars.TextColumn(
                "{task.description}", markup=False, table_column=Column(no_wrap=True, max_width=24)
            ),
            bars.BarColumn(),
            bars.DownloadColumn(),
            bars.TransferSpeedColumn(),
            bars.TimeRemainingColumn(),
            console=self._console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            speed_estimate_period=RATE_SECONDS,
            disable=not self._console.is_terminal,
        )
        self._task = self._bar.add_task(files[0].label, total=sum(file.size for file in files))

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.live.stop()

    def progress(self, files: Sequence[Outgoing]) -> None:
        if not files:
            return
        done = self._finished_bytes + sum(each.stored if self._confirmed else each.sent for each in files)
        skipped = self._skipped_bytes + sum(each.resumed or 0 for each in files)
        if skipped != self._skipped_shown:  # a jump that must not count towards the rate
            self._skipped_shown = skipped
            self._bar.reset(self._task, completed=done)
        self._bar.update(self._task, completed=done, description=files[0].file.label, refresh=True)
        if not self._console.is_terminal and time.monotonic() >= self._line_due:
            self._line_due += LINE_SECONDS
            click.echo(self._line(), err=True)

    def result(self, result: Result) -> None:
        outgoing, error = result
        self._finished_bytes += outgoing.file.size
        self._skipped_bytes += outgoing.file.size if error else outgoing.resumed or 0
        self._bar.live.stop()  # the line takes the bar's place
        if error:
            self.failures += 1
            click.echo(f"bncd: {outgoing.file.label}: {error}", err=True)
        else:
            click.echo(f"{outgoing.file.label}: {self._success(outgoing)}")
        self._bar.start()

    def _success(self, outgoing: Outgoing) -> str:
        size = decimal(outgoing.file.size)
        if not self._confirmed:
            return f"sent {size}; delivery is unconfirmed"
        resumed = f" ({decimal(outgoing.resumed)} was already there)" if outgoing.resumed else ""
        return f"stored {size}{resumed}, SHA-256 {(outgoing.digest or b'').hex()}"

    def _line(self) -> str:
        (task,) = self._bar.tasks
        line = f"{task.description}: {decimal(int(task.completed))} of {decimal(int(task.total or 0))}"
        if task.speed and task.time_remaining is not None:
            line += f", {decimal(int(task.speed))}/s, {task.time_remaining:.0f} s left"
        return line
