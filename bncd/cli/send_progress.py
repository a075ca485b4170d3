"""What `bncd send` shows while it runs: a bar on a terminal, and a line now and then elsewhere."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Sequence
from typing import Self

import click
from rich import progress as bars
from rich.console import Console
from rich.filesize import decimal
from rich.table import Column

from bncd.cli.send_results import ResultPrinter
from bncd.daemon.endpoints.files.outbox import UnderWay
from bncd.daemon.endpoints.files.results import Result
from bncd.daemon.endpoints.files.source import SourceFile
from bncd.transfer.names import printable

LINE_SECONDS = 10  # between lines of progress in a log
RATE_SECONDS = 10  # that the rate and the time left are averaged over


class SendProgress:
    """With several recipients it shows the mean of those that are still being served."""

    def __init__(self, files: Sequence[SourceFile], printer: ResultPrinter, *, confirmed: bool) -> None:
        self._printer = printer
        self._confirmed = confirmed
        self._finished_bytes: Counter[str] = Counter()  # by recipient
        self._skipped_bytes: Counter[str] = Counter()  # of the finished files: resumed or refused
        self._shown_for = 0, 0  # the bytes skipped, and the recipients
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
        self._task = self._bar.add_task(printable(files[0].path), total=sum(file.size for file in files))

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.live.stop()

    def progress(self, transfers: UnderWay) -> None:
        under_way = [transfer for each in transfers.values() for transfer in each]
        if not under_way:
            return
        label, files = printable(under_way[0][0].path), [outgoing for _, outgoing in under_way]
        finished = sum(self._finished_bytes[name] for name in transfers)
        done = (finished + sum(each.stored if self._confirmed else each.sent for each in files)) // len(
            transfers
        )
        skipped = sum(self._skipped_bytes[name] for name in transfers) + sum(
            each.resumed or 0 for each in files
        )
        if (skipped, len(transfers)) != self._shown_for:  # a jump that must not count towards the rate
            self._shown_for = skipped, len(transfers)
            self._bar.reset(self._task, completed=done)
        self._bar.update(self._task, completed=done, description=label, refresh=True)
        if not self._console.is_terminal and time.monotonic() >= self._line_due:
            self._line_due = time.monotonic() + LINE_SECONDS
            click.echo(self._line(), err=True)

    def results(self, results: Sequence[Result]) -> None:
        self._bar.live.stop()  # the lines take the bar's place
        for result in results:
            self._finished_bytes[result.recipient] += result.file.size
            self._skipped_bytes[result.recipient] += result.file.size if result.error else result.resumed
            self._printer.print_result(result)
        self._bar.start()

    def give_up(self, recipient: str, reason: str, *, is_failure: bool) -> None:
        self._bar.live.stop()
        self._printer.print_giving_up(recipient, reason, is_failure=is_failure)
        self._bar.start()

    def _line(self) -> str:
        (task,) = self._bar.tasks
        line = f"{task.description}: {decimal(int(task.completed))} of {decimal(int(task.total or 0))}"
        if task.speed and task.time_remaining is not None:
            line += f", {decimal(int(task.speed))}/s, {task.time_remaining:.0f} s left"
        return line
