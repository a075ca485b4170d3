"""The flags that `run`, `check` and `send` share. Their values are parsed with the other settings."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import click

from bncd.daemon.errors import SettingsError, StartError
from bncd.daemon.settings.schema import Setting, Settings, flag_of

Command = TypeVar("Command", bound=Callable[..., object])

_config_flag = click.option(
    "--config",
    metavar="FILE",
    help="Settings in TOML. Flags win over BNCD_* variables, which win over the file.",
)


def node_flags(command: Command) -> Command:
    return _with_flags(command, Settings.declared())


def sender_flags(command: Command) -> Command:
    return _with_flags(command, {key: each for key, each in Settings.declared().items() if each.for_send})


def _with_flags(command: Command, settings: dict[str, Setting]) -> Command:
    """No flag has a default of its own, or it would hide a variable's or the file's value."""
    for key, (kind, text, _) in reversed(settings.items()):
        default = getattr(Settings, key)
        if kind.placeholder is None:
            option = click.option(flag_of(key), is_flag=True, default=None, help=text)
        else:
            shown = text if default in (None, ()) else f"{text} [{kind.spell(default)}]"
            option = click.option(flag_of(key), metavar=kind.placeholder, multiple=kind.repeats, help=shown)
        command = option(command)
    return _config_flag(command)


@contextlib.contextmanager
def usage_errors() -> Iterator[None]:
    """Bad settings end in exit status 2, and a node that cannot start in 1."""
    try:
        yield
    except SettingsError as error:
        raise click.UsageError(str(error)) from None
    except StartError as error:
        raise click.ClickException(str(error)) from None
