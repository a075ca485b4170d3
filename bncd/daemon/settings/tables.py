"""Reads a table of settings by its declaration in `schema`, and explains what is wrong with it."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bncd.daemon.settings import values
from bncd.daemon.settings.schema import SECTIONS, Settings, Table

Where = tuple[str, ...]  # the keys that lead to a value


class BadValueError(Exception):
    def __init__(self, where: Where, cause: str) -> None:
        super().__init__(cause)
        self.key = ".".join(where)


def read_table(table: type[Table], raw: Mapping[str, Any], folder: Path, where: Where = ()) -> dict[str, Any]:
    """The settings that `raw` states, parsed. Paths are relative to `folder`. Raises BadValueError."""
    declared = table.declared()
    parsed: dict[str, Any] = {}
    for key, given in raw.items():
        here = (*where, key)
        if key in SECTIONS and not where:
            parsed[key] = _read_section(key, given, folder)
        elif key not in declared:
            raise BadValueError(here, _explain_unknown(table, here))
        elif f"{key}s" in SECTIONS and isinstance(given, dict):
            raise BadValueError(here, f"is not a table; did you mean '{key}s'?")
        else:
            try:
                value = declared[key].kind.parse(given)
            except ValueError as error:
                raise BadValueError(here, str(error)) from None
            parsed[key] = folder / value if isinstance(value, Path) else value
    return parsed


def closest(word: str, known: Iterable[str], cutoff: float) -> str | None:
    return next(iter(difflib.get_close_matches(word, known, n=1, cutoff=cutoff)), None)


def _read_section(section: str, raw: object, folder: Path) -> dict[str, Any]:
    table, limit = SECTIONS[section]
    needs_name = f"must be a table with a name, like [{section}.NAME]"
    if not isinstance(raw, dict):
        raise BadValueError((section,), needs_name)
    if len(raw) > limit:
        raise BadValueError((section,), f"there are {len(raw)}, and the limit is {limit}")

    tables = {}
    for given, content in raw.items():
        where = section, given
        try:
            name = values.name(given)
        except ValueError as error:
            raise BadValueError(where, str(error)) from None
        if not isinstance(content, dict):
            raise BadValueError(where, needs_name)
        tables[name] = read_table(table, content, folder, where)
    return tables


def _explain_unknown(table: type[Table], where: Where) -> str:
    key, at_top = where[-1], [*Settings.declared(), *SECTIONS]
    if key in at_top:
        other = next((name for name, section in SECTIONS.items() if key in section.table.declared()), None)
        also = f", or under [{other}.NAME]" if other else ""
        return f"belongs at the top of the file, above the first table{also}"
    if key in SECTIONS["peers"].table.declared():
        return "belongs under [peers.NAME]"
    known = at_top if table is Settings else table.declared()
    if close := closest(key.lower().replace("-", "_"), known, cutoff=0.6):
        return f"no such setting; did you mean '{close}'?"
    return "no such setting"
