"""Gathers settings from the file, the environment and the flags, and says where a bad one came from."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings import values
from bncd.daemon.settings.keys import looks_like_key
from bncd.daemon.settings.schema import VARIABLE_PREFIX, Settings, flag_of, variable_of
from bncd.daemon.settings.setup import Setup, node_setup, sender_setup
from bncd.daemon.settings.stated import Stated
from bncd.daemon.settings.tables import closest
from bncd.daemon.settings.values import Address
from bncd.daemon.textfile import read_text

MAX_SETTINGS_BYTES = 256 * 1024  # ten times a file with every peer and tunnel that a node may have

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


def read_toml(path: Path) -> dict[str, Any]:
    try:
        text = read_text(path, MAX_SETTINGS_BYTES)
    except ValueError as error:
        raise SettingsError(str(error)) from None
    try:
        return tomllib.loads(text + "\n")
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(_explain_toml(path, text, str(error))) from None
    except (RecursionError, ValueError):
        raise SettingsError(f"{path}: a value is too long or nested too deeply") from None


def _explain_toml(path: Path, text: str, message: str) -> str:
    position = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", message)
    if not position:
        return f"{path}: not valid TOML: {message}"
    cause, number = position[1], int(position[2])
    line = text.split("\n")[number - 1]
    bare = re.fullmatch(r"([\w-]+)\s*([=:])\s*([^\"'#]+?)\s*(#.*)?", line)

    if looks_like_key(line):
        cause = "this is a key, not a setting; keep it in a file of its own and name that in key_file"
    elif cause.startswith(("Cannot overwrite", "Cannot declare")):
        cause = f"{line.partition('=')[0].strip()} is given twice"
    elif re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
        cause = 'these quotes are curly; use straight ones (")'
    elif "\u00a0" in line:
        cause = "there is a no-break space in this line; use a plain one"
    elif line.startswith("```"):
        cause = "this is a Markdown fence; remove it, and the one at the end"
    elif bare:
        cause = f"write it as {bare[1]} = {_quoted(bare[3])}"
    else:
        cause = f"not valid TOML: {cause}"
    return f"{path}, line {number}: {cause}"


def _quoted(bare: str) -> str:
    """An IPv6 address may stand in brackets too, but has no comma."""
    if array := re.fullmatch(r"\[(.*,.*|[^:]*)\]", bare):
        return "[" + ", ".join(f'"{entry.strip()}"' for entry in array[1].split(",")) + "]"
    return f'"{bare}"'
