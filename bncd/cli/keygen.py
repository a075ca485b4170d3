"""`bncd keygen`"""

from __future__ import annotations

import contextlib
import os
import stat
import sys
from pathlib import Path

import click

from bncd.daemon.settings.keys import new_key, write_new_key

STANDARD_OUTPUT = "-"


@click.command("keygen")
@click.argument("file", default=STANDARD_OUTPUT, metavar="[FILE]")
def command(file: str) -> None:
    """Write a new key to FILE, which only you can read. Copy that file to every node.

    It never overwrites a file. With no FILE, it prints the key.
    """
    if file == STANDARD_OUTPUT:
        _hide_new_file()
        click.echo(new_key())
        return
    if not file:
        raise click.UsageError("the file's name is empty")
    try:
        write_new_key(Path(file))
    except FileExistsError:
        raise click.ClickException(f"{file} exists already, and is left as it is") from None
    except OSError as error:
        raise click.ClickException(f"cannot write {file}: {error.strerror}") from None


def _hide_new_file() -> None:
    """The shell makes the file before this runs, and under the usual umask anyone may read it."""
    with contextlib.suppress(OSError):
        output = os.fstat(sys.stdout.fileno())
        if stat.S_ISREG(output.st_mode) and output.st_size == 0:
            os.fchmod(sys.stdout.fileno(), stat.S_IMODE(output.st_mode) & ~stat.S_IRWXO)
