"""Checks that the settings of a tunnel's UDP and IP ends fit together."""

from __future__ import annotations

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.schema import TunnelSettings
from bncd.daemon.settings.stated import Stated


def check_origin(stated: Stated, name: str, tunnel: TunnelSettings) -> None:
    origin, target, where = tunnel.app_from, tunnel.target, stated.spell(name, "app_from")
    if origin is None:
        return
    if target is None:
        stated.warn(f"{where} is ignored, since it serves app_target at a tunnel's destination")
        return
    if origin.is_group:
        raise SettingsError(f"{where}: nothing can be sent from a multicast group; write :{origin.port}")
    local, remote = origin.literal, target.without_interface.literal
    if local and remote and local.version != remote.version and origin.host != "::":
        raise SettingsError(f"{where}: an IPv{local.version} address cannot reach {target}")
    if origin.port == target.port and remote and remote.is_loopback and origin.host in ("", target.host):
        raise SettingsError(f"{where}: that is the application's own port; choose another")
