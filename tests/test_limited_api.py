"""A wheel must run on Python 3.11 whichever Python built it. tools/check-wheel.sh tries that for real."""

import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "bncd"
UNPORTABLE = re.compile(
    # From 3.12 these constants are immortal, and the macros may skip the reference that 3.11 needs.
    r"\bPy_RETURN_\w+"
    r"|\breturn\s+Py_(?:None|True|False|NotImplemented|Ellipsis)\s*;"
)


def test_no_c_file_depends_on_the_headers_that_build_it():
    sources = list(PACKAGE.rglob("*.[ch]"))
    assert sources
    assert [(path.name, use) for path in sources for use in UNPORTABLE.findall(path.read_text())] == []


@pytest.mark.parametrize("line", ["Py_RETURN_NONE;", "Py_RETURN_RICHCOMPARE(a, b, op);", "return Py_True;"])
def test_the_scan_finds(line):
    assert UNPORTABLE.search(line)
