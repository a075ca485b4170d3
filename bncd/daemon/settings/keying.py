"""Loads the key files that the settings name."""

from __future__ import annotations

import shlex
import stat
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.keys import read_keys
from bncd.daemon.settings.schema import TunnelSettings
from bncd.daemon.settings.stated import Stated
from bncd.protocol.config import NodeConfig


def load_keys(stated: Stated, path: Path, origin: str) -> tuple[bytes, ...]:
    try:
        keys, mode = read_keys(path), path.stat().st_mode
    except (ValueError, OSError) as error:
        raise SettingsError(f"{origin}: {error}") from None
    warning = f"every user of this host may read the key in {path}; run: chmod o-r {shlex.quote(str(path))}"
    if stat.S_ISREG(mode) and mode & stat.S_IROTH and warning not in stated.warnings:
        stated.warn(warning)
    return keys


def with_tunnel_keys(stated: Stated, tunnels: Mapping[str, TunnelSettings], config: NodeConfig) -> NodeConfig:
    """Give each tunnel that starts or ends here its own key, if it names one. A relay's is never read."""
    link_keys = {key for link in (config.callers, *config.peers.values()) for key in link.keys}
    keyed, used, relayed = dict(config.tunnels), set(), {}
    for name, tunnel in config.tunnels.items():
        if (path := tunnels[name].tunnel_key_file) is None:
            continue
        is_own = "tunnel_key_file" in stated.section("tunnels").get(name, {})
        origin = stated.spell(name, "tunnel_key_file") if is_own else stated.origins["tunnel_key_file"]
        if tunnel.next and not tunnel.starts:
            relayed[path] = origin
            continue
        keys = load_keys(stated, path, origin)
        if link_keys.intersection(keys):
            text = f"{path} holds a link's key, which relays have too; make another with 'bncd keygen'"
            raise SettingsError(f"{origin}: {text}")
        keyed[name] = replace(tunnel, keys=keys)
        used.add(path)
    for path in relayed.keys() - used:
        stated.warn(f"{relayed[path]} is ignored at a relay; keep {path} on the tunnel's two ends alone")
    return replace(config, tunnels=keyed)
