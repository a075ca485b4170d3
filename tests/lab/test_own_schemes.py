"""A user's scheme in the simulator and in each engine of a sweep, beginning with the manual's example."""

import csv
import re
import shlex
import sys
from pathlib import Path

import pytest

import bncd
from bncd.cli import main
from tests.lab.test_sweep import BRIEF, SMALL, rows_of, runs_done

MANUAL = "".join(page.read_text() for page in (Path(__file__).parents[2] / "docs").glob("*.md"))
EXAMPLE, COMMAND = re.search(
    r"(?s)`neediest.py`:\s+```python\n(.*?)```.*?```sh\nbncd (.*?)\n", MANUAL
).groups()
LINKS = [bncd.Channel.parse("loss=45%,burst=2.5")] * 3
# It plans the block on which a scheme is tried, and no other.
FICKLE = (
    "def plan(ranks, packets, channel, sent):\n    return [0] * packets if ranks == [8, 5, 3, 0] else []\n"
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("neediest.py").write_text(EXAMPLE)
    Path("fickle.py").write_text(FICKLE)
    yield
    for name in "neediest", "fickle":
        sys.modules.pop(name, None)


def take_turns(ranks, packets, channel, sent):
    return bncd.plan_br_bi(ranks, packets)


def test_the_manuals_command_compares_its_example_with_the_papers_schemes(capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*shlex.split(COMMAND.replace("1000", "200")), "--seeds=2"])
    found = {row["scheme"]: float(row["throughput"]) for row in rows_of(Path("mine/summary.csv"))}
    assert found["br-bi"] + 0.01 < found["neediest:plan"] < found["ar-ibi"] + 0.01
    assert "neediest:plan" in capsys.readouterr().out


def test_a_function_meets_the_same_losses_as_a_built_in_scheme_and_is_asked_about_every_block():
    calls = []
    mixed = [take_turns, "br-bi", lambda *block: calls.append(block) or take_turns(*block)]
    assert bncd.simulate(LINKS, mixed, blocks=50) == bncd.simulate(LINKS, "br-bi", blocks=50)
    assert len(calls) == 50
    assert calls[0][1:] == (128, LINKS[0], [0] * 8)


def test_each_of_the_papers_parts_can_be_turned_off_on_ranks():
    sizes = {"batch_size": 8, "channel": "loss=45%,burst=30", "blocks": 200, "seeds": 1, "formats": []}
    result = bncd.sweep("out", scheme=["ar-ibi", "ar-only", "ibi-only"], baum_welch=[True, False], **sizes)
    found = {(row["scheme"], row["baum_welch"]): row["throughput"] for row in result.summary}
    assert found["ar-only", "on"] < found["ibi-only", "on"] < found["ar-ibi", "on"] != found["ar-ibi", "off"]


@pytest.mark.parametrize("engine", ["ranks", "virtual", "live"])
@pytest.mark.many_cases
def test_a_refused_plan_stops_a_sweep(engine):
    settings = SMALL if engine == "ranks" else BRIEF | {"batch_size": 4, "block_size": 2, "block_packets": 12}
    with pytest.raises(RuntimeError, match=r"fickle:plan made no valid plan .* its plan has 0 slots$"):
        bncd.sweep("out", engine=engine, scheme="fickle:plan", **settings | {"seeds": 1})


def test_real_nodes_top_up_by_the_example():
    (row,) = bncd.sweep("out", engine="virtual", scheme="neediest:plan", seeds=1, **BRIEF).summary
    assert (row["scheme"], row["top_ups"], row["loss"]) == ("neediest:plan", "on", 0)


def test_the_runs_of_a_scheme_are_done_again_once_its_file_has_changed():
    settings = SMALL | {"scheme": ["br-bi", "neediest:plan"], "seeds": 1}
    assert (runs_done("out", **settings), runs_done("out", **settings)) == (4, 0)
    Path("neediest.py").write_text(EXAMPLE + "# changed\n")
    assert runs_done("out", **settings) == 2


def test_a_sweep_takes_a_function_that_its_workers_can_find():
    (row, _) = bncd.sweep("out", scheme=take_turns, **SMALL).summary
    assert row["scheme"] == f"{__name__}:take_turns"
    with pytest.raises(ValueError, match="top of a module"):
        bncd.sweep("out", scheme=lambda *block: take_turns(*block), **SMALL)


def test_runs_from_before_the_later_columns_are_kept():
    runs_done("out", **SMALL)
    rows = rows_of(Path("out/runs.csv"))
    with Path("out/runs.csv").open("w") as file:
        earlier = [column for column in rows[0] if column not in ("baum_welch", "pacing")]
        writer = csv.DictWriter(file, earlier, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)
    assert runs_done("out", **SMALL) == 0
    assert rows_of(Path("out/runs.csv")) == rows


@pytest.mark.parametrize(
    ("source", "name", "reason"),
    [
        ("", "absent:plan", "there is no module absent on Python's path or in /"),
        ("", "fickle:plan", "fickle.py has no function plan"),
        ("import absent", "fickle:plan", r"importing fickle raised ModuleNotFoundError.*fickle.py, line 1"),
        ("\ndef plan(:", "fickle:plan", r"SyntaxError: .*fickle.py, line 2"),
    ],
)
def test_a_scheme_that_cannot_be_imported_says_why(source, name, reason):
    Path("fickle.py").write_text(source)
    path = list(sys.path)
    with pytest.raises(ValueError, match=reason):
        bncd.simulate(LINKS, name)
    assert sys.path == path
