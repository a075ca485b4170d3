"""The owner's visit to a mesh: a node of its own, which tells one member the news and reads its map."""

from __future__ import annotations

import asyncio
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

from bncd.daemon.io.clock import clock
from bncd.daemon.settings.setup import Setup
from bncd.daemon.settings.values import Address
from bncd.daemon.shell import Shell
from bncd.protocol.config import LinkConfig, NodeConfig
from bncd.protocol.identity.keys import PAIRS_BYTES
from bncd.protocol.identity.owner import Owner
from bncd.protocol.node import Node
from bncd.protocol.status import Drop
from bncd.protocol.wire.statements import Statement

CHECK_SECONDS = 0.1
# For which nothing must have changed: if the map is whole, and if it names members whose records are missing.
CALM_SECONDS, CALM_WITH_GAPS_SECONDS = 0.7, 4.0


class VisitError(Exception):
    """No member was told. The text is one line for the user."""


class Visit(NamedTuple):
    heard: dict[str, bool]  # for each member in reach, whether it has stored all of the owner's statements
    statements: list[Statement]  # all that the visitor knows of by now, the members' certificates too
    has_map: bool


async def visit(owner: Owner, via: Address, timeout: float) -> Visit:
    """Returns once all in reach have heard, or when the time is up. Raises VisitError or StartError."""
    link, invitation = LinkConfig((owner.secret,)), owner.visit(os.urandom(PAIRS_BYTES))
    config = NodeConfig(link, {str(via): link}, is_map_client=True, invitation=invitation)
    with tempfile.TemporaryDirectory(prefix="bncd-") as folder:
        async with Shell(Setup(config, Address("", 0), {str(via): via}, {}, state_dir=Path(folder))) as shell:
            node = shell.node
            heard = await _await_hearing(node, timeout)
            if not heard:
                raise VisitError(_explain_silence(node, via))
            return Visit(heard, list(node.trust.ledger), bool(node.mesh.members))


async def _await_hearing(node: Node, timeout: float) -> dict[str, bool]:
    heard: dict[str, bool] = {}
    began = changed_at = clock()
    while (now := clock()) < began + timeout and (heard or not _has_refused(node)):
        members = node.mesh.members
        latest = dict.fromkeys(node.statements.informed, True)
        latest |= {name: record.author.heard == node.trust.heard for name, record in members.items()}
        if latest != heard:
            heard, changed_at = latest, now
        listed = {neighbour for record in members.values() for neighbour in record.links}
        calm = CALM_SECONDS if members and len(listed) <= len(members) else CALM_WITH_GAPS_SECONDS
        if heard and all(heard.values()) and now - changed_at >= calm:
            break
        await asyncio.sleep(CHECK_SECONDS)
    return heard


def _has_refused(node: Node) -> bool:
    status = node.status(clock())
    return status.drops[Drop.UNTRUSTED] > 0 and not any(link.up for link in status.links)


def _explain_silence(node: Node, via: Address) -> str:
    if _has_refused(node):
        return f"the node at {via} is no longer a member"
    if not node.link_addresses(clock()):
        return f"{via.host} does not resolve"
    return f"no member of this mesh answers at {via}"
