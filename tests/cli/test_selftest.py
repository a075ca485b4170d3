import importlib.util
import json

import numpy as np
import pytest
from click.testing import CliRunner

from bncd import field
from bncd.cli import selftest
from bncd.lab import arithmetic
from bncd.lab.live import headroom
from bncd.lab.live.trial import Outcome


def run(*arguments):
    return CliRunner().invoke(selftest.command, arguments)


@pytest.mark.slow
def test_every_kernel_is_checked_against_galois():
    report = json.loads(run("--quick", "--json").stdout)
    assert (report["kernel"], report["reference"]) == (field.kernel(), "galois")
    assert {name: kernel["correct"] for name, kernel in report["kernels"].items()} == dict.fromkeys(
        field.kernels(), True
    )


def test_without_galois_the_reference_is_the_same(monkeypatch):
    _, from_galois = arithmetic.reference()
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    name, table = arithmetic.reference()
    assert name == "long multiplication"
    assert np.array_equal(table, from_galois)


def test_one_wrong_product_fails_the_test(monkeypatch):
    name, table = arithmetic.reference()
    table[200, 77] ^= 1
    monkeypatch.setattr(arithmetic, "reference", lambda: (name, table))
    result = run()
    assert result.exit_code == 1
    assert "WRONG" in result.stdout


@pytest.mark.slow
def test_each_role_is_measured_on_real_nodes(monkeypatch):
    monkeypatch.setattr(headroom, "RATES", [1e6 / 8])
    monkeypatch.setattr(headroom, "TOLERATED_LOSS", 0.9)  # the machine may be busy; speed is not under test
    monkeypatch.setattr(selftest, "LINKS", {"clean": selftest.LINKS["clean"]})
    result = run("--json")
    link = json.loads(result.stdout)["links"]["clean"]
    assert link["carried_bits_per_second"] == 1e6
    assert link["cpu"].keys() == {"source", "relay", "destination"}
    assert all(0 < share < 1.5 for share in link["cpu"].values())


def test_the_limits_scale_up_the_highest_rate_that_was_carried(monkeypatch):
    delivered_and_cpu = {
        2e6: (100, [0.02, 0.01, 0.01]),
        8e6: (100, [0.1, 0.05, 0.2]),
        32e6: (50, [0.4, 0.2, 0.8]),
    }

    def run_trial(trial):
        delivered, cpu = delivered_and_cpu[trial.link.rate * 8]
        return Outcome(100, delivered, 0, 0, 0.5, 0.01, 0.02, cpu, [], 0.01)

    monkeypatch.setattr(headroom, "run_trial", run_trial)
    link = json.loads(run("--json").stdout)["links"]["clean"]
    assert link["carried_bits_per_second"] == 8e6
    assert link["limit_bits_per_second"] == {"source": 80e6, "relay": 160e6, "destination": 40e6}
