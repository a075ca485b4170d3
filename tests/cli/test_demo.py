import re

import pytest
from click.testing import CliRunner

from bncd.cli import demo
from bncd.lab.live.trial import Outcome


def run(*arguments):
    return CliRunner().invoke(demo.command, arguments)


def test_the_demo_shows_coding_ahead_of_forwarding(monkeypatch):
    monkeypatch.setenv("BNCD_LATENCY", "a setting that is not meant for the demo")
    result = run("--hops=2", "--rate=1mbit", "--load=20", "--seconds=2")
    assert result.exit_code == 0, result.output
    assert re.search("plain forwarding +BR-BI +AR-IBI", result.stdout)
    forwarding, _, ar_ibi = map(float, re.findall(r"(\d+\.\d)%", result.stdout))
    assert ar_ibi > forwarding > 0
    assert "intact" in result.stdout


@pytest.mark.parametrize(
    ("delivered", "damaged", "duplicates", "complaint"),
    [(9, 1, 0, "1 damaged"), (9, 0, 2, "2 duplicates"), (0, 0, 0, "nothing crossed")],
)
def test_a_bad_outcome_fails_the_demo(monkeypatch, delivered, damaged, duplicates, complaint):
    outcome = Outcome(10, delivered, damaged, duplicates, 0.1, None, None, [], [], 0.0)
    monkeypatch.setattr(demo, "run_trial", lambda trial, watcher: outcome)
    result = run()
    assert result.exit_code == 1
    assert complaint in result.stderr
    assert "intact" not in result.stdout


@pytest.mark.parametrize(
    "option", ["--hops=0", "--channel=fog", "--rate=fast", "--rate=1gbit", "--rate=8kbit"]
)
def test_a_bad_option_is_named(option):
    result = run(option, "--seconds=1")
    assert result.exit_code == 2
    assert option.partition("=")[0] in result.stderr
