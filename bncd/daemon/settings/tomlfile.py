"""Reads a TOML file within fixed limits, and explains the usual faults of syntax."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Any

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.keys import looks_like_key
from bncd.daemon.settings.values import MAX_NUMBER
from bncd.daemon.textfile import read_text

MAX_FILE_BYTES = 256 * 1024  # ten times a file with every peer and tunnel that a node may have
MAX_DEPTH = 16  # of tables and lists; no setting lies deeper than 6

_TOO_DEEP = f"this is nested too deeply; the limit is {MAX_DEPTH} levels"
_TOO_LARGE = "a number must be finite, and at most 2^64"

_KEY_PART = r"""(?: [\w-]++ | "(?:[^"\\]|\\.)*+" | '[^']*+' )"""
_DEEP_KEY = re.compile(rf"(?: ^ | [\[{{,] ) (?: \s*+ {_KEY_PART} \s*+ \. ){{{MAX_DEPTH}}}", re.VERBOSE)
_UNQUOTED = re.compile(r"""(?P<key>[\w-]+)\s*[=:]\s*+(?P<value>[^"'#]+)(#.*)?""")


def read_toml(path: Path) -> dict[str, Any]:
    """Raises SettingsError."""
    try:
        text = read_text(path, MAX_FILE_BYTES)
    except ValueError as error:
        raise SettingsError(str(error)) from None

    # This cannot wait for the parser, whose time grows with the square of a dotted key's length.
    for number, line in enumerate(text.split("\n"), start=1):
        if not line.startswith("#") and _DEEP_KEY.search(line):
            raise SettingsError(f"{path}, line {number}: {_TOO_DEEP}")

    try:
        content = tomllib.loads(text + "\n")
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(_explain(path, text, str(error))) from None
    except RecursionError:
        raise SettingsError(f"{path}: {_TOO_DEEP}") from None
    except ValueError:  # Python refuses to convert thousands of digits
        raise SettingsError(f"{path}: {_TOO_LARGE}") from None
    _check_limits(path, content)
    return content


def _check_limits(path: Path, value: object, keys: tuple[str, ...] = (), depth: int = 0) -> None:
    if depth > MAX_DEPTH:
        raise SettingsError(f"{path}: {'.'.join(keys)}: {_TOO_DEEP}")
    if isinstance(value, dict):
        for key, inner in value.items():
            _check_limits(path, inner, (*keys, key), depth + 1)
    elif isinstance(value, list):
        for inner in value:
            _check_limits(path, inner, keys, depth + 1)
    elif isinstance(value, int | float) and not abs(value) <= MAX_NUMBER:  # nan compares false
        raise SettingsError(f"{path}: {'.'.join(keys)}: {_TOO_LARGE}")


def _explain(path: Path, text: str, message: str) -> str:
    position = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", message)
    if not position:
        return f"{path}: not valid TOML: {message}"
    cause, number = position[1], int(position[2])
    line = text.split("\n")[number - 1]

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
    elif bare := _UNQUOTED.fullmatch(line):
        cause = f"write it as {bare['key']} = {_quoted(bare['value'].strip())}"
    else:
        cause = f"not valid TOML: {cause}"
    return f"{path}, line {number}: {cause}"


def _quoted(bare: str) -> str:
    """An IPv6 address may stand in brackets too, but has no comma."""
    if bare.startswith("[") and bare.endswith("]") and ("," in bare or ":" not in bare):
        return "[" + ", ".join(f'"{entry.strip()}"' for entry in bare[1:-1].split(",")) + "]"
    return f'"{bare}"'
