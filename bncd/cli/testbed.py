"""`bncd testbed`: the steps of deploy/experiment.sh. It is not in the help."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from bncd.daemon.errors import SettingsError
from bncd.lab.kernel.namespaces import Namespaces
from bncd.lab.machine import BNCD, LabError
from bncd.lab.testbed.agent import run_agent
from bncd.lab.testbed.compose import compose_project
from bncd.lab.testbed.conductor import Conductor
from bncd.lab.testbed.folder import Folder, subnets
from bncd.lab.testbed.outline import outline

file_argument = click.argument("file", type=click.Path(path_type=Path))
folder_argument = click.argument("folder", callback=lambda _context, _parameter, path: Folder(Path(path)))


def _say(text: str) -> None:
    click.echo(text, err=True)


@contextmanager
def _in_one_line() -> Iterator[None]:
    try:
        yield
    except SettingsError as error:
        raise click.UsageError(str(error)) from None
    except LabError as error:
        raise click.ClickException(str(error)) from None


@click.group("testbed")
@click.pass_context
def command(context: click.Context) -> None:
    """The steps of deploy/experiment.sh. Run that instead."""
    context.with_resource(_in_one_line())


@command.command()
@file_argument
def check(file: Path) -> None:
    """Check an experiment's file, and say what it would do."""
    click.echo("\n".join(outline(Folder.check(file))))
    click.echo("The file is valid.")


@command.command()
@file_argument
@folder_argument
def namespaces(file: Path, folder: Folder) -> None:
    """Run a whole experiment in network namespaces."""
    if os.getpid() != 1:
        raise click.UsageError("this needs a process namespace of its own, which deploy/experiment.sh makes")
    experiment, work = folder.prepare(file), folder.work / "namespaces"
    work.mkdir()
    with Namespaces(work, subnets(), is_privileged=True) as site:
        site.lay(experiment.scenario())
        # In a session of its own, Ctrl-C does not reach an agent: the conductor ends it in good order.
        options = {"stdout": None, "stderr": None, "start_new_session": True}
        agents = {
            node: host.spawn(*BNCD, "testbed", "agent", folder.path, node, **options)
            for node, host in site.hosts.items()
        }
        click.echo(Conductor(folder, _say, agents, site).conduct(), nl=False)


@command.command()
@file_argument
@folder_argument
@click.argument("volume")
def compose(file: Path, folder: Folder, volume: str) -> None:
    """Prepare the folder, which is in a Docker volume, and print the Compose file of its nodes."""
    click.echo(json.dumps(compose_project(folder, folder.prepare(file), volume), indent=2))


@command.command()
@folder_argument
def conduct(folder: Folder) -> None:
    """Conduct an experiment whose agents have been started."""
    click.echo(Conductor(folder, _say, agents={}).conduct(), nl=False)


@command.command()
@folder_argument
@click.argument("node")
def agent(folder: Folder, node: str) -> None:
    """Do one node's part."""
    run_agent(folder, node)
