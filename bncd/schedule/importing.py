"""Imports a user's scheme. That runs its module, so nothing that only reads or checks settings calls this."""

from __future__ import annotations

import importlib
import sys
from pathlib import Path

from bncd.channel import Channel
from bncd.schedule.schemes import BUILT_IN, Scheme, SchemeError, describe_failure, scheme_named

# A block that any scheme should be able to plan: the ranks, the packets, the channel and those sent.
TRIAL_BLOCK = [8, 5, 3, 0], 32, Channel.from_burst(0.3, 3), [0, 0, 0, 0]


class MissingModuleError(SchemeError):
    pass


def import_scheme(name: str, folder: Path | None = Path()) -> Scheme:
    """Looks on Python's path and then in the folder, and tries the scheme once. Raises SchemeError."""
    scheme = scheme_named(name)
    if name not in BUILT_IN:
        module_name, _, function = name.partition(":")
        module = _import(module_name, folder)
        if not callable(getattr(module, function, None)):
            raise SchemeError(
                f"{getattr(module, '__file__', None) or module_name} has no function {function}"
            )
        scheme.plan(*TRIAL_BLOCK)
    return scheme


def _import(name: str, folder: Path | None) -> object:
    # The folder comes last and leaves at once, so its files cannot stand in for what bncd imports later.
    extra = [str(folder.absolute())] if folder else []
    usual, sys.path = sys.path, sys.path + extra
    importlib.invalidate_caches()
    try:
        return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            places = " or in ".join(["on Python's path", *extra])
            raise MissingModuleError(f"there is no module {name} {places}") from None
        raise SchemeError(f"importing {name} raised {describe_failure(error)}") from None
    finally:
        sys.path = usual
