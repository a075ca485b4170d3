"""Decides when a node may import a scheme of the user's own, and from where.

It does so once, as it starts, when it has given up the rights that it does not need. Reading the settings
runs no code, so neither `bncd check` nor a reload does.
"""

from __future__ import annotations

import os
import stat
from pathlib import Path

from bncd.daemon.errors import StartError
from bncd.daemon.settings.setup import Setup
from bncd.schedule.importing import MissingModuleError, import_scheme
from bncd.schedule.schemes import BUILT_IN, SchemeError


class OwnSchemes:
    def __init__(self, setup: Setup) -> None:
        """Imports those that the settings name. Raises StartError."""
        self._names = _own_names(setup)
        for name in sorted(self._names):
            distrust = _distrust_of_working_folder(setup)
            try:
                import_scheme(name, None if distrust else Path.cwd())
            except SchemeError as error:
                is_skipped = distrust and isinstance(error, MissingModuleError)
                hint = f"; the working folder is not searched, since {distrust}" if is_skipped else ""
                raise StartError(f"scheme: {error}{hint}") from None

    def check_reload(self, setup: Setup) -> None:
        """Raises StartError if the new settings would run new code."""
        if new := _own_names(setup) - self._names:
            raise StartError(f"the scheme {min(new)} needs a restart, since a reload imports no code")


def _own_names(setup: Setup) -> set[str]:
    tunnels = setup.config.transit, *setup.config.tunnels.values()
    return {tunnel.scheme.name for tunnel in tunnels} - BUILT_IN.keys()


def _distrust_of_working_folder(setup: Setup) -> str | None:
    """How others could have put a module there."""
    folder = Path.cwd()
    if any(each.inbox and folder.is_relative_to(each.inbox.resolve()) for each in setup.tunnels.values()):
        return "peers can send files into it"
    if os.geteuid() == 0 and folder.stat().st_mode & stat.S_IWOTH:
        return "every user can write to it, and this node is root's"
    return None
