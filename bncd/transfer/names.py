"""The names that a destination stores files under. Both ends check them."""

from __future__ import annotations

MAX_NAME_BYTES = 255  # Linux's NAME_MAX
MAX_PATH_BYTES = 4095  # and its PATH_MAX, less the closing zero
RESERVED_PREFIX = b".bncd-"  # of a destination's partial files


def is_acceptable_name(name: bytes) -> bool:
    """Whether this is a plain name within a folder, without control characters."""
    return (
        0 < len(name) <= MAX_NAME_BYTES
        and name not in (b".", b"..")
        and not name.lower().startswith(RESERVED_PREFIX)
        and not any(byte < 0x20 or byte in b"/\x7f" for byte in name)
    )


def is_acceptable_path(path: bytes) -> bool:
    """Whether this leads only downwards, by acceptable names. A folder's path ends with a slash."""
    names = path.removesuffix(b"/").split(b"/")
    return len(path) <= MAX_PATH_BYTES and all(map(is_acceptable_name, names))


def printable(name: bytes) -> str:
    text = name.decode(errors="backslashreplace")
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
