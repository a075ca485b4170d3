"""Gathers settings from the file, the environment and the flags, and says where a bad one came from."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings import values
from bncd.daemon.settings.schema import VARIABLE_PREFIX, Settings, flag_of, variable_of
from bncd.daemon.settings.setup import Setup, node_setup, sender_setup
from bncd.daemon.settings.stated import Stated
from bncd.daemon.settings.tables import closest
from bncd.daemon.settings.tomlfile import read_toml
from bncd.daemon.settings.values import Address

Flags = Mapping[str, Any]  # by the setting's name; None or () where the flag was not given


def load_node(flags: Flags, environment: Mapping[str, str] = os.environ) -> Setup:
    """What `bncd run` is to do. Raises SettingsError."""
    return node_setup(_gather(flags, environment))


def load_sender(flags: Flags, environment: Mapping[str, str] = os.environ) -> Setup:
    """What `bncd send` is to do. It may share a daemon's settings. Raises SettingsError."""
    return sender_setup(_gather(flags, environment))


def metrics_address(flags: Flags, environment: Mapping[str, str] = os.environ) -> Address:
    """Where a node with these settings serves HTTP. It reads no key. Raises SettingsError."""
    stated = _gather(flags, environment)
    address: Address | None = stated.values.get("metrics", Settings.metrics)
    if address is None:
        raise SettingsError(f"{stated.origins['metrics']}: it is off, so the node serves no status")
    return address


def _gather(flags: Flags, environment: Mapping[str, str]) -> Stated:
    stated = Stated()
    if path := _settings_file(flags, environment):
        stated.add_file(path, read_toml(path))

    variables = {key: value for key in Settings.declared() if (value := environment.get(variable_of(key)))}
    stated.add_overrides(variables, variable_of)
    for warning in _misspelt_variables(environment):
        stated.warn(warning)

    given = {key: value for key, value in flags.items() if key != "config" and value not in (None, ())}
    stated.add_overrides(given, flag_of)
    return stated


def _settings_file(flags: Flags, environment: Mapping[str, str]) -> Path | None:
    origin = "--config" if flags.get("config") else variable_of("config")
    given = flags.get("config") or environment.get(origin)
    try:
        return values.path(given) if given else None
    except ValueError as error:
        raise SettingsError(f"{origin}: {error}") from None


def _misspelt_variables(environment: Mapping[str, str]) -> list[str]:
    """Only a warning, since others set such variables too: Kubernetes does for a service named bncd."""
    known = [*Settings.declared(), "config"]
    warnings = []
    for variable in environment:
        key = variable.removeprefix(VARIABLE_PREFIX).lower()
        unknown = variable.startswith(VARIABLE_PREFIX) and variable not in map(variable_of, known)
        if unknown and (close := closest(key, known, cutoff=0.75)):
            warnings.append(f"{variable} is ignored; did you mean {variable_of(close)}?")
    return warnings
