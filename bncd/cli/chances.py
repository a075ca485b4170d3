"""`bncd chances`: lets the shell scripts in deploy/ read a channel as bncd does. It is not in the help."""

import click

from bncd.channel import Channel


@click.command()
@click.argument("spec")
def command(spec: str) -> None:
    """Print a channel's p, q, g and b, in parts per million."""
    try:
        channel = Channel.parse(spec)
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    click.echo(" ".join(str(round(chance * 1e6)) for chance in channel.parameters))
