"""Gathers settings from the file, the environment and the flags, and says where a bad one came from."""

from __future__ import annotations

import difflib
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from bncd.daemon.settings import values
from bncd.daemon.settings.keys import looks_like_key
from bncd.daemon.settings.schema import (
    DEFAULT_METRICS,
    PeerSettings,
    Settings,
    SettingsError,
    Table,
    TunnelSettings,
)
from bncd.daemon.settings.setup import Setup, Stated, node_setup, sender_setup
from bncd.daemon.settings.values import Address
from bncd.daemon.textfile import read_text

MAX_SETTINGS_BYTES = 256 * 1024  # ten times a file with every peer and tunnel that a node may have
VARIABLE_PREFIX = "BNCD_"

_TABLES: dict[str, type[Table]] = {"peers": PeerSettings, "tunnels": TunnelSettings}
_SINGLE_KEYS = [key for key in Settings.model_fields if key not in _TABLES]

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
    address: Address | None = stated.values.get("metrics", DEFAULT_METRICS)
    if address is None:
        raise SettingsError(f"{stated.origins['metrics']}: it is off, so the node serves no status")
    return address


def _gather(flags: Flags, environment: Mapping[str, str]) -> Stated:
    stated = Stated()
    if path := _settings_file(flags, environment):
        _add_layer(stated, _read_toml(path), lambda key: f"{path}: {key}", path.parent)
        stated.file = path

    variables = {key: value for key in _SINGLE_KEYS if (value := environment.get(_variable(key)))}
    _add_layer(stated, variables, _variable)
    stated.warnings += _misspelt_variables(environment)

    given = {key: value for key, value in flags.items() if key != "config" and value not in (None, ())}
    _add_layer(stated, given, lambda key: "--" + key.replace("_", "-"))
    return stated


def _settings_file(flags: Flags, environment: Mapping[str, str]) -> Path | None:
    origin = "--config" if flags.get("config") else _variable("config")
    given = flags.get("config") or environment.get(origin)
    try:
        return values.path(given) if given else None
    except ValueError as error:
        raise SettingsError(f"{origin}: {error}") from None


def _variable(key: str) -> str:
    return VARIABLE_PREFIX + key.upper()


def _add_layer(
    stated: Stated, raw: dict[str, Any], spell: Callable[[str], str], folder: Path | None = None
) -> None:
    try:
        layer = Settings.model_validate(raw, context={"folder": folder or Path()}).given()
    except ValidationError as error:
        first = error.errors()[0]
        where = [str(part) for part in first["loc"] if part != "[key]"]
        raise SettingsError(f"{spell('.'.join(where))}: {_explain(first, where)}") from None

    if layer.get("insecure") and "key_file" in layer:
        raise SettingsError(f"{spell('insecure')}: cannot go with a key file; choose one")
    if "key_file" in layer:
        stated.values.pop("insecure", None)
    stated.values |= layer
    stated.origins |= {key: spell(key) for key in layer}
    if folder is None:
        stated.overrides |= set(layer)


def _explain(error: Mapping[str, Any], where: list[str]) -> str:
    if error["type"] == "extra_forbidden":
        return _unknown_key(where)
    if error["type"] in ("dict_type", "model_type"):
        return f"must be a table with a name, like [{where[0]}.NAME]"
    if where == ["tunnel"] and isinstance(error["input"], dict):
        return "is not a table; did you mean 'tunnels'?"
    return str(error["msg"]).removeprefix("Value error, ")


def _unknown_key(where: list[str]) -> str:
    key = where[-1]
    known = _TABLES[where[0]].model_fields if len(where) > 1 else Settings.model_fields
    if key not in known and len(where) > 1 and key in Settings.model_fields:
        other = next((table for table, model in _TABLES.items() if key in model.model_fields), None)
        also = f", or under [{other}.NAME]" if other else ""
        return f"belongs at the top of the file, above the first table{also}"
    if key == "address" and where[0] != "peers":
        return "belongs under [peers.NAME]"
    if close := _closest(key.lower().replace("-", "_"), known, cutoff=0.6):
        return f"no such setting; did you mean '{close}'?"
    return "no such setting"


def _closest(word: str, known: Iterable[str], cutoff: float) -> str | None:
    return next(iter(difflib.get_close_matches(word, known, n=1, cutoff=cutoff)), None)


def _misspelt_variables(environment: Mapping[str, str]) -> list[str]:
    """Only a warning, since others set such variables too: Kubernetes does for a service named bncd."""
    known = [*_SINGLE_KEYS, "config"]
    warnings = []
    for variable in environment:
        key = variable.removeprefix(VARIABLE_PREFIX).lower()
        unknown = variable.startswith(VARIABLE_PREFIX) and variable not in map(_variable, known)
        if unknown and (close := _closest(key, known, cutoff=0.75)):
            warnings.append(f"{variable} is ignored; did you mean {_variable(close)}?")
    return warnings


def _read_toml(path: Path) -> dict[str, Any]:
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


def _explain_toml(path: Path, text: str, complaint: str) -> str:
    position = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", complaint)
    if not position:
        return f"{path}: not valid TOML: {complaint}"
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
        cause = f'write it as {bare[1]} = "{bare[3]}"'
    else:
        cause = f"not valid TOML: {cause}"
    return f"{path}, line {number}: {cause}"
