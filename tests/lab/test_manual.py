"""The commands and files of the manual's pages for researchers pass bncd's checks, without being run."""

import re
import shlex
from pathlib import Path

import pytest

from bncd.cli import main

DOCS = Path(__file__).parents[2] / "docs"
RESEARCH = (DOCS / "research.md").read_text()
PAGES = (RESEARCH + (DOCS / "paper.md").read_text()).replace("\\\n", "")
NODE_SETTINGS, EXPERIMENT = re.findall(r"(?s)```toml\n(.*?)```", RESEARCH)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def arguments_after(command):
    found = re.findall(f"(?m)^bncd {command} (.*)", PAGES)
    assert found
    return [shlex.split(line.removesuffix("&"), comments=True) for line in found]


def check(*arguments):
    with pytest.raises(SystemExit, match=r"^0$"):
        main(list(arguments))


def test_the_nodes_settings():
    Path("paper.toml").write_text(NODE_SETTINGS)
    check("keygen", "key")
    for arguments in arguments_after("run"):
        check("check", *arguments)


def test_the_experiments_file():
    Path("experiment.toml").write_text(EXPERIMENT)
    check("testbed", "check", "experiment.toml")


def test_the_sweeps_reach_their_first_run(monkeypatch):
    def stop(*_):
        raise SystemExit(0)

    monkeypatch.setattr("bncd.lab.sweeps.sweep.run_all", stop)
    for arguments in arguments_after("sweep"):
        own = f"{__name__}:first_batch"
        check(
            "sweep", *(re.sub("trace:.*", "mild", each).replace("neediest:plan", own) for each in arguments)
        )


def first_batch(ranks, packets, channel, sent):
    return [0] * packets
