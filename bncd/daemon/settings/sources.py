"""The three places in which a setting may be given: the file, a variable and a flag.

Nothing here imports pydantic, so that `bncd status` starts quickly.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings import values
from bncd.daemon.settings.tomlfile import read_toml

VARIABLE_PREFIX = "BNCD_"

Flags = Mapping[str, Any]  # by the setting's name; None or () where the flag was not given


class Source(NamedTuple):
    raw: Mapping[str, Any]
    spell: Callable[[str], str]  # names a key as the user gave it
    file: Path | None = None


def flag_of(key: str) -> str:
    return "--" + key.replace("_", "-")


def variable_of(key: str) -> str:
    return VARIABLE_PREFIX + key.upper()


def sources(
    keys: Iterable[str],
    flags: Flags,
    environment: Mapping[str, str],
    spell_flag: Callable[[str], str] = flag_of,
) -> Iterator[Source]:
    """Each wins over those before it. Only the variables of `keys` are read. Raises SettingsError."""
    if path := settings_file(flags, environment):
        yield Source(read_toml(path), lambda key: f"{path}: {key}", path)
    yield Source({key: value for key in keys if (value := environment.get(variable_of(key)))}, variable_of)
    given = {key: value for key, value in flags.items() if key != "config" and value not in (None, ())}
    yield Source(given, spell_flag)


def metrics_address(flags: Flags, environment: Mapping[str, str] = os.environ) -> values.Address:
    """Where a node with these settings serves HTTP. It checks no other setting. Raises SettingsError."""
    stating = [source for source in sources(["metrics"], flags, environment) if "metrics" in source.raw]
    if not stating:
        return values.DEFAULT_METRICS
    origin, given = stating[-1].spell("metrics"), stating[-1].raw["metrics"]
    try:
        address = values.http_address(given)
    except ValueError as error:
        raise SettingsError(f"{origin}: {error}") from None
    if address is None:
        raise SettingsError(f"{origin}: it is off, so the node serves no status")
    return address


def settings_file(flags: Flags, environment: Mapping[str, str]) -> Path | None:
    origin = "--config" if flags.get("config") else variable_of("config")
    given = flags.get("config") or environment.get(origin)
    try:
        return values.path(given) if given else None
    except ValueError as error:
        raise SettingsError(f"{origin}: {error}") from None
