"""What the labs share in running bncd as another process."""

import os
import sys
from pathlib import Path

# Without -P, a checkout that is the working folder would stand in for the installed bncd.
BNCD = (sys.executable, "-P", "-m", "bncd")


def plain_environment() -> dict[str, str]:
    """The user's own settings must not leak into a node that is only there to be measured."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("BNCD_") and name != "NOTIFY_SOCKET"
    }


def last_words(log: Path) -> str:
    return log.read_text(errors="replace").strip().rpartition("\n")[2]
