"""The examples of docs/paths.md, so that they run as they are written."""

import re
import shlex
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "paths.md"


def settings():
    (text,) = re.findall(r"(?s)```toml\n(.*?)```", PAGE.read_text())
    return text


def flags_on(host):
    """Of the command that ends in `# on HOST`."""
    (flags,) = re.findall(rf"(?m)^bncd run (.*?) +# on {re.escape(host)}$", PAGE.read_text())
    return shlex.split(flags)
