"""Whole experiments, on real nodes in network namespaces."""

import csv
import json
import os
import signal
import subprocess

import pytest

from tests.deploy.support import DEPLOY, NEEDS_NAMESPACES, PATH, run

EXPERIMENT = DEPLOY / "experiment.sh"
pytestmark = NEEDS_NAMESPACES

# Two seconds pass between a change and what is checked of it, for a busy machine's sake.
ONE_WAY_OUTAGE = """\
duration = "4s"
settings = {latency = "1s", feedback = "off", channel = "0%"}
links = {"a - b" = "clean seed 7"}
traffic.out = {from = "a", to = "b", rate = "50pps"}
traffic.back = {from = "b", to = "a", pattern = "video", rate = "200kbit"}
at.1s = {"a > b" = "100% seed 7", b = "run echo hello; tc qdisc show"}
"""


@pytest.mark.slow
def test_an_outage_of_one_direction_shows_in_the_folder(tmp_path):
    (tmp_path / "lab.toml").write_text(ONE_WAY_OUTAGE)
    folder = tmp_path / "my results"
    printed = run(EXPERIMENT, tmp_path / "lab.toml", folder, BNCD_RATE="ignored")

    rows = csv.DictReader((folder / "seconds.csv").read_text().splitlines())
    out, back = (row for row in rows if row["second"] == "3")
    assert (out["loss"], out["goodput_bits_per_second"], out["p50_seconds"]) == ("1.0", "0", "")
    assert float(back["loss"]) < 0.5
    assert 0 < float(back["p50_seconds"]) < 2
    total = json.loads((folder / "summary.json").read_text())["traffic"][0]
    assert 0 < total["delivered"] < total["sent"] == 200
    assert total["mean_batch_size"] >= 12
    assert "the seed has no effect" in printed or "seed 7" in (folder / "logs/b.commands.log").read_text()
    assert (folder / "summary.txt").read_text() in printed
    assert "tunnel out: source" in (folder / "logs/a.log").read_text()
    assert "hello" in (folder / "logs/b.commands.log").read_text()
    assert json.loads((folder / "status/b.json").read_text())["tunnels"]
    assert not (folder / ".running").exists()
    assert "not an empty folder" in run(EXPERIMENT, tmp_path / "lab.toml", folder, status=2)


@pytest.mark.slow
def test_a_file_is_checked_without_running(tmp_path):
    file = tmp_path / "lab.toml"
    file.write_text(ONE_WAY_OUTAGE)
    assert "at 1 s, a > b: 100% seed 7\nat 1 s, b: run echo hello" in run(EXPERIMENT, "--check", file)
    file.write_text(ONE_WAY_OUTAGE.replace("latency", "latancy"))
    assert "in the settings of a: latancy" in run(EXPERIMENT, "--check", file, status=2)
    assert list(tmp_path.iterdir()) == [file]


WIFI_AND_A_CABLE = """\
duration = "4s"
mesh = "discover"
links = {"a - b" = "wifi", "b - c" = "wifi:rate=6mbit", "c - d" = "0%"}
traffic.out = {from = "a", to = "d", rate = "20pps"}
at.2s = {"b - c" = "wifi:loss=100%"}
"""


@pytest.mark.slow
def test_members_find_each_other_over_wifi_until_it_is_cut(tmp_path):
    (tmp_path / "lab.toml").write_text(WIFI_AND_A_CABLE)
    run(EXPERIMENT, tmp_path / "lab.toml", tmp_path / "results")
    rows = list(csv.DictReader((tmp_path / "results/seconds.csv").read_text().splitlines()))
    assert float(rows[0]["loss"]) < float(rows[3]["loss"]) == 1


@pytest.mark.slow
def test_ctrl_c_keeps_the_results_so_far_in_an_unbuilt_checkout_too(tmp_path, monkeypatch):
    (tmp_path / "bncd").mkdir()
    (tmp_path / "bncd/__init__.py").write_text("raise ImportError('this is not the installed bncd')")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lab.toml").write_text(ONE_WAY_OUTAGE.replace('"4s"', '"1h"'))
    command = [EXPERIMENT, tmp_path / "lab.toml", tmp_path / "results"]
    with subprocess.Popen(
        command, env=os.environ | {"PATH": PATH}, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as lab:
        try:
            assert any(line.startswith("Running") for line in lab.stderr)
            os.killpg(lab.pid, signal.SIGINT)
            assert lab.wait(120) == 0
        finally:
            lab.kill()
    assert "interrupted" in (tmp_path / "results/summary.txt").read_text()


@pytest.mark.slow
def test_an_agent_that_dies_ends_the_experiment_and_is_named(tmp_path):
    text = ONE_WAY_OUTAGE.replace('"4s"', '"1h"').replace("at.1s", "at.0s")
    (tmp_path / "lab.toml").write_text(text.replace("echo hello", "kill -KILL $PPID"))
    assert "b: its agent ended" in run(EXPERIMENT, tmp_path / "lab.toml", tmp_path / "results", status=1)
    assert (tmp_path / "results/logs/b.log").read_text()
