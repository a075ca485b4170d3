"""`bncd keygen`"""

from __future__ import annotations

import contextlib
import os
import stat
import sys

import click

from bncd.daemon.settings.keys import new_key


@click.command("keygen")
def command() -> None:
    """Print a new key. Save it with `bncd keygen > key`, and copy that file to every node."""
    _hide_new_file()
    click.echo(new_key())


def _hide_new_file() -> None:
    """The shell makes the file before this runs, and under the usual umask anyone may read it."""
    with contextlib.suppress(OSError):
        output = os.fstat(sys.stdout.fileno())
        if stat.S_ISREG(output.st_mode) and output.st_size == 0:
            os.fchmod(sys.stdout.fileno(), stat.S_IMODE(output.st_mode) & ~stat.S_IRWXO)
