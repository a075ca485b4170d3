"""A flag that holds one value takes its last. Since others may be repeated, that is worth a warning."""

from __future__ import annotations

from collections import Counter

import click


def warn_of_repeats(command: click.Command, parent: click.Context, arguments: list[str]) -> None:
    context = click.Context(command, parent, resilient_parsing=True)  # the real parse reports any error
    _, _, given = command.make_parser(context).parse_args(list(arguments))
    for option, times in Counter(given).items():
        if times > 1 and isinstance(option, click.Option) and not (option.multiple or option.is_flag):
            advice = "; for several, write --next a,b" if option.name == "next" else ""
            text = f"{max(option.opts, key=len)} is given {times} times, and only the last counts{advice}"
            click.echo(f"warning: {text}", err=True)
