"""bncd send"""

from __future__ import annotations

import signal
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import uvloop

from bncd.cli.flags import sender_flags, usage_errors
from bncd.cli.send_progress import SendProgress
from bncd.daemon.endpoints.files.source import SourceFile
from bncd.daemon.sending import SendError, send_files
from bncd.daemon.settings.loading import load_sender

# Seconds, unless --latency is given. Nobody waits for one piece of a file, and a piece that expires on the
# way has wasted its links. With no way back, a longer wait also needs less redundancy.
LEAST_LATENCY, LEAST_ONE_WAY_LATENCY = 3, 5


@click.command("send")
@click.argument("paths", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "--timeout",
    metavar="SECONDS",
    type=click.FloatRange(min=1),
    default=30,
    show_default=True,
    help="Give up after this long without an answer.",
)
@sender_flags
def command(paths: Sequence[Path], timeout: float, **flags: Any) -> None:
    """Send files along a chain, to a destination that runs with --receive-dir.

    The exit status is 0 once the destination has confirmed the hash of every file. To resume a transfer,
    run the same command again. With --feedback off nothing can be confirmed.
    """
    files = _inspect(paths)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    with usage_errors():
        setup = load_sender(flags)
        (link,), (tunnel,) = setup.config.peers.values(), setup.config.tunnels.values()
        least_latency = LEAST_LATENCY if link.feedback else LEAST_ONE_WAY_LATENCY
        if not flags["latency"] and tunnel.latency < least_latency:
            setup = load_sender(flags | {"latency": f"{least_latency}s"})
        for warning in setup.warnings:
            click.echo(f"bncd: warning: {warning}", err=True)
        try:
            with SendProgress([file.id for file in files], confirmed=link.feedback) as progress:
                uvloop.run(send_files(setup, files, timeout, progress))
        except SendError as error:
            raise click.ClickException(str(error)) from error
        except KeyboardInterrupt:
            raise click.ClickException("interrupted; run the same command to resume") from None
    if progress.failures:
        click.get_current_context().exit(1)


def _inspect(paths: Sequence[Path]) -> list[SourceFile]:
    files: dict[str, SourceFile] = {}
    for path in paths:
        try:
            file = SourceFile.at(path)
        except OSError as error:
            raise click.UsageError(f"cannot send {str(path)!r}: {error.strerror}") from error
        if files.setdefault(path.name, file).id != file.id or files[path.name].inode != file.inode:
            raise click.UsageError(f"two of the files are named {file.id.label}, and would share one folder")
    return list(files.values())
