import json
import re
from itertools import cycle, islice

import pytest
from click.testing import CliRunner

from bncd.cli import demo
from bncd.lab.live.carriers import Place
from bncd.lab.live.loopback import Node
from bncd.lab.live.trial import Outcome
from bncd.lab.sizes import Sizes


def run(*arguments):
    return CliRunner().invoke(demo.command, arguments)


@pytest.mark.slow
def test_the_demo_shows_coding_ahead_of_forwarding(monkeypatch):
    monkeypatch.setenv("BNCD_LATENCY", "a setting that is not meant for the demo")
    result = run("--hops=2", "--rate=1mbit", "--load=20", "--seconds=1")
    assert result.exit_code == 0, result.output
    assert re.search(r"plain forwarding +BR-BI +AR-IBI +\+ top-ups", result.stdout)
    forwarding, _, _, default = map(float, re.findall(r"(\d+\.\d)%", result.stdout))
    assert default > forwarding > 0
    assert re.search(r"Batch size M +- +\d", result.stdout)
    assert "intact" in result.stdout


def outcome_of(*percentages, block_size=4, **more):
    """Of six seconds, which take these shares of their 100 datagrams to the far end in turn."""
    fates = b"".join((b"\1" * count).ljust(100, b"\0") for count in islice(cycle(percentages), 6))
    return Outcome(
        600, sum(fates), 0, 0, 0.1, 0.2, 0.3, [], [], 0.0, fates=fates, sizes=Sizes(32, block_size), **more
    )


@pytest.fixture
def trials(monkeypatch):
    """Each delivers more datagrams than the one before."""
    seen = []

    def run_trial(trial, watcher):
        seen.append(trial)
        return outcome_of([10, 60, 64, 100][len(seen) - 1])

    monkeypatch.setattr(demo, "run_trial", run_trial)
    return seen


def flags_of(trial, folder):
    return trial.carrier.commands(Place(Node("source", folder, {}), [2], 3, is_source=True), trial.link.rate)[
        0
    ]


def test_each_gain_has_its_own_name(trials, tmp_path):
    output = run("--latency=3s").stdout
    assert "+50.0 ± 0.0 points delivered from recoding" in output
    assert "+4.0 ± 0.0 points delivered from adaptive recoding and intrablock interleaving" in output
    assert "+36.0 ± 0.0 points delivered from top-ups and early forwarding" in output
    assert [flags_of(trial, tmp_path)[-2] for trial in trials[1:3]] == ["--scheme=br-bi", "--top-ups=off"]
    assert all("--latency=3.000000s" in flags_of(trial, tmp_path) for trial in trials[1:])
    assert all(trial.patience > 3 for trial in trials)


@pytest.mark.parametrize(
    ("baseline", "papers", "seconds", "finding"),
    [
        (outcome_of(60, 62), outcome_of(54, 52), 6, "-8.0 ± 3.1 points delivered from adaptive"),
        (outcome_of(50, 70), outcome_of(75, 55), 6, "interleaving: luck alone may make 31.0 points"),
        (outcome_of(100), outcome_of(100), 6, "interleaving: both delivered the same"),
        (outcome_of(60), outcome_of(50), 1, "interleaving: it is too short"),
        (outcome_of(60), outcome_of(50, stall=1), 6, "interleaving: the machine was too busy"),
        (outcome_of(60, block_size=1), outcome_of(70, block_size=1), 6, "since each block had one batch"),
    ],
)
def test_only_what_the_run_can_tell_is_claimed(monkeypatch, baseline, papers, seconds, finding):
    outcomes = cycle([outcome_of(10), baseline, papers, outcome_of(100)])
    monkeypatch.setattr(demo, "run_trial", lambda trial, watcher: next(outcomes))
    assert finding in run(f"--seconds={seconds}").stdout
    figures = json.loads(run(f"--seconds={seconds}", "--json").stdout)["schemes"]["ar-ibi"]
    assert figures["gain_is_clear"] == ("±" in finding)


def test_json_and_traces(trials, tmp_path):
    (tmp_path / "roof").write_text("".join(f"{number}\n" for number in range(101) if number % 4 != 1))
    (tmp_path / "lte").write_text("2\n")
    result = run("--json", f"--channel=trace:{tmp_path}/roof", f"--rate=trace:{tmp_path}/lte")
    figures = json.loads(result.stdout)
    assert figures["settings"]["rate"] == pytest.approx(6e6)
    assert list(figures["schemes"]) == ["forward", "br-bi", "ar-ibi", "ar-ibi+top-ups"]
    assert figures["schemes"]["ar-ibi"]["gain"] == pytest.approx(0.04)
    assert trials[-1].link.channel.loss == 25 / 101
    assert not any(flag.startswith("--rate") for flag in flags_of(trials[-1], tmp_path))


def test_on_wifi_the_nodes_find_the_rate(trials, tmp_path):
    spec = "wifi:rate=12mbit,loss=30%,fades=1s/0.15s"
    settings = json.loads(run("--json", f"--channel={spec}").stdout)["settings"]
    assert (settings["channel"], settings["rate"], settings["delay"]) == (spec, 12e6, 0)
    assert all(trial.link.is_radio and trial.back.is_radio and trial.load < 1 / 4 for trial in trials)
    assert not any(flag.startswith("--rate") for flag in flags_of(trials[-1], tmp_path))
    assert "in place of --rate" in run("--channel=wifi", "--rate=10mbit").stderr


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
    "option",
    [
        "--hops=0",
        "--channel=fog",
        "--rate=fast",
        "--rate=1gbit",
        "--rate=8kbit",
        "--rate=auto",
        "--latency=5",
        "--channel=trace:nowhere",
        "--channel=markov 0%: 1",
    ],
)
def test_a_bad_option_is_named(option):
    result = run(option, "--seconds=1")
    assert result.exit_code == 2
    assert option.partition("=")[0] in result.stderr
