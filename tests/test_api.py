import doctest
import subprocess
import sys
from pathlib import Path

import pytest

import bncd

PAGE = Path(__file__).parents[1] / "docs" / "api.md"


@pytest.mark.slow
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


def test_only_the_commands_that_give_intervals_load_scipy():
    script = "import sys, bncd.cli.run, bncd.cli.demo, bncd.cli.simulate; print('scipy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def test_what_a_node_uses_of_the_channel_and_the_scheduler_needs_no_numpy():
    script = """
import sys
from bncd.channel import Channel, LossEstimator
from bncd.schedule import plan_ar_ibi, rank_moments, worthwhile_packets
estimator = LossEstimator(Channel(0.1, 0.1))
estimator.observe(bytes([1, 1, 1, 0, 0]) * 100)
estimator.refine()
plan_ar_ibi([4, 2], 12, estimator.channel)
rank_moments(estimator.channel, 2, 3, 8, 20)
worthwhile_packets(estimator.channel, 2, 0.1, 20, 8)
print("numpy" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
