"""`bncd check`"""

from __future__ import annotations

import click

from bncd.cli.flags import node_flags, usage_errors
from bncd.daemon.settings.loading import load_node
from bncd.daemon.settings.summary import describe_link, describe_member, describe_tunnel


@click.command("check")
@node_flags
def command(**flags: object) -> None:
    """Check settings and keys, and say what a node would do with them.

    It takes the flags and variables of `bncd run`. It opens no socket and looks up no name, so it is
    safe beside a running node.
    """
    with usage_errors():
        setup = load_node(flags)

    click.echo(f"listen: {setup.listen}")
    click.echo(f"metrics: {setup.metrics or 'off'}")
    if setup.config.name:
        click.echo(f"mesh: {describe_member(setup.config, setup.discover)}")
        click.echo(f"digest of the settings: {setup.config.build.settings.hex()}")
    for name, tunnel in setup.tunnels.items():
        click.echo(f"tunnel {name}: {describe_tunnel(tunnel)}")
    for name, link in setup.config.peers.items():
        click.echo(f"peer {name}: {setup.addresses.get(name, 'calls in')}, {describe_link(link)}")
    click.echo(f"other peers: {describe_link(setup.config.inbound_link)}")
    for warning in setup.warnings:
        click.echo(f"warning: {warning}", err=True)
    click.echo("The settings are valid.")
