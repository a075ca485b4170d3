"""Loads the key files that the settings name."""

from __future__ import annotations

import shlex
import stat
from pathlib import Path

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.keys import read_keys
from bncd.daemon.settings.stated import Stated


def load_keys(stated: Stated, path: Path, origin: str) -> tuple[bytes, ...]:
    try:
        keys, mode = read_keys(path), path.stat().st_mode
    except (ValueError, OSError) as error:
        raise SettingsError(f"{origin}: {error}") from None
    warning = f"every user of this host may read the key in {path}; run: chmod o-r {shlex.quote(str(path))}"
    if stat.S_ISREG(mode) and mode & stat.S_IROTH and warning not in stated.warnings:
        stated.warn(warning)
    return keys
