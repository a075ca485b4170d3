"""A short digest of a node's settings, by which members that are set up differently stand out."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping

from bncd.daemon.settings.schema import RoleSettings, Settings, SettingsTable
from bncd.protocol.config import SETTINGS_DIGEST_BYTES

# These differ between members that are set up alike, and the map shows them anyway.
_PERSONAL = {"name", "tun_address", "offer"}
# The digest is public, so it takes in only whether there is a key.
_SECRET = {"key_file", "tunnel_key_file"}


def settings_digest(
    settings: Settings, peers: Mapping[str, SettingsTable], tunnels: Mapping[str, SettingsTable]
) -> bytes:
    """The same whether a value came from a flag or a file, and whether a default was spelt out or not."""
    own = _changed(settings, settings.declared().keys() - RoleSettings.declared().keys())
    own.pop("tunnel", None)  # it only names one of the tunnels
    tables = [
        {name: _changed(table, table.declared()) for name, table in sorted(section.items())}
        for section in (peers, tunnels)
    ]
    return hashlib.sha256(repr([own, tables]).encode()).digest()[:SETTINGS_DIGEST_BYTES]


def _changed(table: SettingsTable, keys: Iterable[str]) -> dict[str, str]:
    """Defaults are left out, so that a release which adds a setting keeps the digest."""
    fields = table.declared()
    values = {key: getattr(table, key) for key in sorted(keys) if key not in _PERSONAL}
    return {
        key: "given" if key in _SECRET else str(value)
        for key, value in values.items()
        if value != fields[key].default
    }
