"""`bncd shape`: the work of deploy/lab/shape-link. It is not in the help."""

import click

from bncd.lab.kernel.shaping import NO_NETEM, NO_SEED, LinkEnd, has_netem, takes_seed
from bncd.lab.machine import LabError, Machine


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("peer_address")
@click.argument("words", nargs=-1)
def command(peer_address: str, words: tuple[str, ...]) -> None:
    """Impair this end of the link to a peer. It takes over that interface, so it is for the labs alone."""
    text, here = " ".join(words), Machine()
    try:
        conditions = LinkEnd.towards(here, peer_address).replace(text)
    except (ValueError, LabError) as error:
        raise click.UsageError(f"link to {peer_address}: {error}") from None
    means = f"netem {text}" if has_netem(here) else f"nftables {text} ({NO_NETEM})"
    click.echo(f"link to {peer_address}: {means}")
    if conditions.seed is not None and not takes_seed(here):
        click.echo(f"link to {peer_address}: {NO_SEED}")
