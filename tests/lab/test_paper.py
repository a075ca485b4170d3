import subprocess
import sys
from itertools import permutations
from pathlib import Path

import pytest

from bncd import efficiency
from tools.paper.search import anneal, optimize

WORST = [0, 0, 0, 1, 1, 2, 2, 3]


def best_of_all(**options):
    return max(efficiency(sequence, **options) for sequence in set(permutations(WORST)))


def test_annealing_finds_a_small_optimum():
    assert anneal(WORST, seed=1) == pytest.approx(best_of_all())


@pytest.mark.parametrize("measure", ["neighbours", "all-pairs"])
def test_the_solver_agrees_with_trying_every_sequence(measure):
    pytest.importorskip("ortools", reason="needs the paper extra")
    best = best_of_all(measure=measure, utility="ln")
    assert optimize([3, 2, 0, 2, 1], measure, "ln", seconds=600) == pytest.approx((best, best), abs=1e-5)


@pytest.mark.slow
def test_the_command_writes_its_tables_and_figures(tmp_path):
    options = ["channels", "throughput", "figures", "--blocks", "3", "--jobs", "1", "--output", tmp_path]
    root = Path(__file__).parents[2]
    printed = subprocess.check_output([sys.executable, "-m", "tools.paper", *options], cwd=root, text=True)
    tables = printed.strip().split("\n\n")
    channels, throughput, means, variances = tables
    assert throughput in (tmp_path / "paper.md").read_text()
    in_full = (tmp_path / "benchmark/paper-tables.md").read_text()
    assert all(table in in_full for table in (channels, means, variances))
    assert sorted(path.name for path in tmp_path.glob("images/*")) == [
        "throughput-m4.png",
        "throughput-m8.png",
    ]
