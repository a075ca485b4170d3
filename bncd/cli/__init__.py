"""The `bncd` command. Each subcommand is a module here, imported only when it is asked for."""

from __future__ import annotations

import difflib
import gc
import importlib
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from bncd.cli.repeats import warn_of_repeats

# The summaries stand here so that `bncd --help` need not import every command.
COMMANDS = {
    "run": "Run a node: a source, a relay or a destination.",
    "keygen": "Make a new key.",
    "mesh": "Invite nodes to a mesh, each with a key of its own, and revoke them.",
    "check": "Check settings without starting a node.",
    "status": "Show whether a running node's tunnels deliver.",
    "path": "Show each hop of a tunnel's paths.",
    "members": "List every member that is or was in the mesh.",
    "send": "Send files along a chain.",
    "demo": "Compare the schemes on an emulated lossy chain.",
    "selftest": "Check this machine and measure what it can carry.",
    "schedule": "Interleave one block of batches.",
    "simulate": "Simulate throughput, hop by hop.",
    "sweep": "Run a grid of settings over several seeds.",
    "fit": "Fit a Gilbert-Elliott channel to a trace.",
}
YOUNG_OBJECTS_PER_COLLECTION = 50_000  # imports leave no garbage, and searching it takes a tenth of a start
FOR_SCRIPTS = ("shape", "testbed")


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in (*COMMANDS, *FOR_SCRIPTS):
            close = difflib.get_close_matches(cmd_name, COMMANDS, n=1)
            hint = f"did you mean '{close[0]}'?" if close else "see 'bncd --help'"
            raise click.UsageError(f"no such command '{cmd_name}'; {hint}")
        command: click.Command = importlib.import_module(f"{__name__}.{cmd_name}").command
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        command = self.get_command(ctx, args[0])
        warn_of_repeats(command, ctx, args[1:])
        return args[0], command, args[1:]

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(
    cls=LazyGroup,
    invoke_without_command=True,
    subcommand_metavar="COMMAND [ARGS]...",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(package_name="bncd", message="bncd %(version)s")
@click.pass_context
def group(context: click.Context) -> None:
    """Carry UDP datagrams, IP packets and files across a chain of lossy links."""
    if context.invoked_subcommand is None:
        click.echo(context.get_help(), err=True)
        context.exit(2)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Exit with 0, with 1 for a failure at run time, or with 2 for bad usage or settings."""
    # Nothing here multiplies large matrices, and the pool's threads would spin on every core at start.
    # They would also keep the rights that a node gives up.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    gc.set_threshold(YOUNG_OBJECTS_PER_COLLECTION)
    try:
        status = group.main(arguments, prog_name="bncd", standalone_mode=False)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except click.Abort:
        _fail("interrupted", 1)
    except OSError as error:
        _fail(str(error), 1)
    sys.exit(status if isinstance(status, int) else 0)


def _fail(message: str, status: int) -> NoReturn:
    one_line = " ".join(line.strip() for line in message.splitlines())
    click.echo(f"bncd: {one_line}", err=True)
    sys.exit(status)
