"""The one place that says which endpoints a tunnel's settings call for."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from bncd.daemon.endpoints.endpoint import Endpoint
from bncd.daemon.endpoints.files.inbox import Inbox
from bncd.daemon.endpoints.tun import TunEndpoint
from bncd.daemon.endpoints.udp import UdpEntrance, UdpExit
from bncd.daemon.settings.schema import TunnelSettings


class Recipe(NamedTuple):
    """Built as `make(port, *arguments)`. An endpoint lives through a reload while its recipe is equal."""

    make: Callable[..., Endpoint]
    arguments: tuple[object, ...]


def recipes(tunnel: TunnelSettings) -> list[Recipe]:
    """At most one endpoint of each kind."""
    wanted = []
    if tunnel.next and tunnel.app_listen:
        wanted.append(Recipe(UdpEntrance, (tunnel.app_listen,)))
    if not tunnel.next and tunnel.app_target:
        wanted.append(Recipe(UdpExit, (tunnel.app_target,)))
    if tunnel.tun:
        wanted.append(Recipe(TunEndpoint, (tunnel.tun, tunnel.tun_address, tunnel.role == "source")))
    if not tunnel.next and tunnel.receive_dir:
        wanted.append(Recipe(Inbox, (tunnel.receive_dir, tunnel.receive_limit)))
    return wanted
