"""The live page at `/`. It is served as one file, so that it works on a mesh with no internet."""

import re
from pathlib import Path

_FOLDER = Path(__file__).parent


def build() -> bytes:
    """Each comment in the HTML that names a style sheet or a script gives way to that file."""
    return re.sub(r"/\* (\w+\.(?:css|js)) \*/", lambda found: _read(found[1]), _read("page.html")).encode()


def _read(name: str) -> str:
    return _FOLDER.joinpath(name).read_text("utf-8")
