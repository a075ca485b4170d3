import doctest
import subprocess
import sys
from pathlib import Path

import bncd

PAGE = Path(__file__).parents[1] / "docs" / "api.md"


def test_the_examples_in_the_manual():
    result = doctest.testfile(str(PAGE), module_relative=False)
    assert result.attempted > 0
    assert result.failed == 0


def test_every_public_name_loads_and_is_in_the_manual():
    for name in bncd.__all__:
        assert getattr(bncd, name).__name__ == name
        assert f"`{name}" in PAGE.read_text()
    assert not hasattr(bncd, "allocate")


def test_importing_the_package_loads_nothing_else():
    script = "import sys, bncd; print([name for name in sys.modules if name.startswith(('bncd.', 'numpy'))])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
