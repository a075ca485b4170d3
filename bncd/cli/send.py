"""bncd send"""

from __future__ import annotations

import logging
import signal
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import uvloop

from bncd.cli.flags import sender_flags, usage_errors
from bncd.cli.send_progress import SendProgress
from bncd.cli.send_results import ResultPrinter
from bncd.daemon.endpoints.files.selection import Selection, SelectionError
from bncd.daemon.privileges import forbid_core_dumps, give_up_rights
from bncd.daemon.process import settle_collector
from bncd.daemon.sending import EVERYONE, SendError, send_files
from bncd.daemon.settings.loading import load_sender
from bncd.daemon.settings.setup import Setup

# Seconds, unless --latency is given. Nobody waits for one piece of a file, and a piece that expires on the
# way has wasted its links. With no way back, a longer wait also needs less redundancy.
LEAST_LATENCY, LEAST_ONE_WAY_LATENCY = 3, 5
STANDARD_INPUT = "-"


@click.command("send")
@click.argument(
    "given", metavar="FILE|FOLDER|-...", nargs=-1, required=True, type=click.Path(allow_dash=True)
)
@click.option("--as", "name", metavar="NAME", help="Store it under this name. Standard input needs one.")
@click.option(
    "--timeout",
    metavar="SECONDS",
    type=click.FloatRange(min=1),
    default=30,
    show_default=True,
    help="Give up after this long without an answer.",
)
@click.option(
    "--replace",
    "replaces",
    is_flag=True,
    help="Take the place of a different file of that name, where the destination has --receive-replace on.",
)
@sender_flags
def command(given: Sequence[str], name: str | None, timeout: float, replaces: bool, **flags: Any) -> None:
    """Send files, folders or standard input (-) to a destination that runs with --receive-dir.

    --next names the first hop. On the host of a member of a mesh, --to names one member or several
    instead, or with 'all' every member that takes files.
    The exit status is 0 once each destination has confirmed the hash of every file. To resume a transfer,
    run the same command again. With --feedback off nothing can be confirmed.
    """
    logging.basicConfig(format="bncd: warning: %(message)s", level=logging.WARNING)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    forbid_core_dumps()
    with usage_errors(), Selection() as selection:
        setup = _load(flags)  # first, since standard input can be read only once
        for warning in setup.warnings:
            click.echo(f"bncd: warning: {warning}", err=True)
        _select(selection, given, name)
        give_up_rights(setup)
        settle_collector()
        try:
            is_success = _send(setup, selection, timeout, replaces)
        except KeyboardInterrupt:
            raise click.ClickException("interrupted; run the same command to resume") from None
    if not is_success:
        click.get_current_context().exit(1)


def _send(setup: Setup, selection: Selection, timeout: float, replaces: bool) -> bool:
    (tunnel,) = setup.config.tunnels.values()
    printer = ResultPrinter(replaces=replaces)
    for omission in selection.omissions:
        printer.print_omission(omission)
    try:
        with SendProgress(selection.files, printer, confirmed=_has_feedback(setup)) as progress:
            uvloop.run(send_files(setup, selection.files, progress, timeout=timeout, replaces=replaces))
    except SendError as error:
        click.echo(f"bncd: {error}", err=True)
        return False
    printer.sum_up_trees()
    if _is_for_many(tunnel.to):
        printer.sum_up_recipients(selection.files)
    return not printer.has_failures


def _load(flags: dict[str, Any]) -> Setup:
    setup = load_sender(flags)
    ((name, tunnel),) = setup.config.tunnels.items()
    if _is_for_many(tunnel.to) and not _has_feedback(setup):
        raise click.UsageError("several members must each say what they lack, so they need --feedback on")
    least_latency = LEAST_LATENCY if _has_feedback(setup) else LEAST_ONE_WAY_LATENCY
    if flags["latency"] or tunnel.latency >= least_latency:
        return setup
    # Not by loading the settings again, since a key may come from a pipe.
    config = replace(setup.config, tunnels={name: replace(tunnel, latency=least_latency)})
    settings = setup.tunnels[name].model_copy(update={"latency": least_latency})
    return replace(setup, config=config, tunnels={name: settings})


def _is_for_many(to: Sequence[str]) -> bool:
    return len(to) > 1 or EVERYONE in to


def _has_feedback(setup: Setup) -> bool:
    return all(link.feedback for link in setup.config.peers.values())


def _select(selection: Selection, paths: Sequence[str], name: str | None) -> None:
    if name is not None and len(paths) > 1:
        raise click.UsageError("--as names one thing, so give only one")
    try:
        for path in paths:
            if not path:  # which would mean the current folder
                raise click.UsageError("one of the names is empty")
            if path != STANDARD_INPUT:
                selection.add(Path(path), name)
            elif name is None:
                raise click.UsageError("standard input needs a name, and goes alone: bncd send - --as NAME")
            else:
                selection.add_stream(sys.stdin.buffer, name)
    except SelectionError as error:
        raise click.UsageError(str(error)) from error
