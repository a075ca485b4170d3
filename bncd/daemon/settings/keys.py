"""The key file: one key a line. The first seals, and any of them opens."""

from __future__ import annotations

import os
import re
from pathlib import Path

from bncd.daemon.textfile import read_text
from bncd.protocol.config import KEY_BYTES, MAX_KEYS

FORMAT = 1
MAX_KEY_FILE_BYTES = 16 * 1024  # four keys, and room for comments
HOW_TO_MAKE_ONE = "make one with 'bncd keygen key'"
_HOW_TO_MAKE_ANOTHER = "'bncd keygen FILE' writes one to a new file"

_KEY = re.compile(r"bncd-key-([0-9]{1,9})-(.*)", re.IGNORECASE)


def new_key() -> str:
    return f"bncd-key-{FORMAT}-{os.urandom(KEY_BYTES).hex()}"


def write_new_key(path: Path) -> None:
    """For its owner alone. Raises OSError: FileExistsError if the name is taken, even by a broken link."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    try:
        with os.fdopen(descriptor, "w") as file:
            file.write(new_key() + "\n")
            file.flush()
            os.fsync(file)
    except OSError:
        path.unlink()  # or an empty file would stand in the way of the next try
        raise


def looks_like_key(text: str) -> bool:
    return _KEY.search(text) is not None


def read_keys(path: Path) -> tuple[bytes, ...]:
    """Raises ValueError with a message that names the cause and never quotes a key."""
    keys = []
    for number, line in enumerate(read_text(path, MAX_KEY_FILE_BYTES).split("\n"), start=1):
        if word := line.partition("#")[0].strip():
            try:
                keys.append(_parse(word))
            except ValueError as error:
                raise ValueError(f"{path}, line {number}: {error}") from None
    if not keys:
        raise ValueError(f"{path} holds no key; {_HOW_TO_MAKE_ANOTHER}")
    distinct = tuple(dict.fromkeys(keys))
    if len(distinct) > MAX_KEYS:
        raise ValueError(f"{path} holds {len(distinct)} keys; the limit is {MAX_KEYS}")
    return distinct


def _parse(word: str) -> bytes:
    match = _KEY.fullmatch(word)
    if not match:
        raise ValueError(f"this is not a key, which starts with 'bncd-key-'; {_HOW_TO_MAKE_ANOTHER}")
    if int(match[1]) != FORMAT:
        raise ValueError(f"the key has format {match[1]}, and this release reads format {FORMAT}")
    if looks_like_key(match[2]):
        raise ValueError("there are two keys on this line; give each its own")
    if not re.fullmatch(f"[0-9a-fA-F]{{{2 * KEY_BYTES}}}", match[2]):
        raise ValueError(f"the key is cut or damaged: it must end in {2 * KEY_BYTES} hexadecimal digits")
    return bytes.fromhex(match[2])
