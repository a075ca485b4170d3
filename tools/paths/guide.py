"""The examples of several paths in docs/mesh.md, so that they run as they are written."""

import re
import shlex
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "mesh.md"


def settings():
    """Of the van with two uplinks."""
    (text,) = re.findall(r"(?s)`van\.toml`:\s+```toml\n(.*?)```", PAGE.read_text())
    return text


def flags_on(host):
    """Of the command that ends in `# on HOST`."""
    (flags,) = re.findall(rf"(?m)^bncd run (.*?) +# on {re.escape(host)}$", PAGE.read_text())
    return shlex.split(flags)
