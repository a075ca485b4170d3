import csv
import multiprocessing
import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import bncd
from bncd.lab.live.trial import Outcome
from bncd.lab.sweeps.grid import Grid
from bncd.lab.sweeps.intervals import estimate

SMALL = {"batch_size": 4, "block_size": [2, 4], "blocks": 50, "seeds": 3, "formats": []}
BRIEF = {
    "channel": "10%",
    "hops": 2,
    "rate": "1mbit",
    "load": "30%",
    "warmup": 1,
    "seconds": 1,
    "formats": [],
}


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def runs_done(out, **settings):
    counts = []
    bncd.sweep(out, progress=lambda done, total: counts.append(done), **settings)
    return len(counts) - 1


def test_each_run_is_the_simulators_with_that_seed(tmp_path):
    result = bncd.sweep(tmp_path, scheme=["ar-ibi", "br-bi"], channel="loss=45%,burst=2.5", **SMALL)
    runs, summary = rows_of(tmp_path / "runs.csv"), rows_of(tmp_path / "summary.csv")
    assert (len(runs), len(summary), result.varied) == (12, 4, ["scheme", "block_size"])
    for row in runs:
        sizes = {
            key: int(row[key]) for key in ("batch_size", "block_size", "block_packets", "blocks", "seed")
        }
        alone = bncd.simulate([bncd.Channel.parse(row["channel"])] * int(row["hops"]), row["scheme"], **sizes)
        assert float(row["throughput"]) == pytest.approx(alone.throughput[-1])
    expected = estimate([row["throughput"] for row in result.runs[:3]])
    assert [float(summary[0][f"throughput{end}"]) for end in ("", "_low", "_high")] == pytest.approx(expected)


def test_the_files_do_not_depend_on_the_workers_or_on_an_interruption(tmp_path):
    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    bncd.sweep(tmp_path / "whole", jobs=1, **SMALL)
    with pytest.raises(KeyboardInterrupt):
        bncd.sweep(tmp_path / "parts", jobs=3, progress=interrupt, **SMALL)
    assert not multiprocessing.active_children()
    runs = tmp_path / "parts" / "runs.csv"
    runs.write_bytes(runs.read_bytes()[:-7])  # amid the second run's throughput
    assert runs_done(tmp_path / "parts", jobs=3, **SMALL) == 5
    for name in ("runs.csv", "summary.csv"):
        assert (tmp_path / "parts" / name).read_text() == (tmp_path / "whole" / name).read_text()


def test_only_new_runs_are_done_and_none_is_thrown_away(tmp_path):
    out, trace = tmp_path / "out", tmp_path / "roof.txt"
    trace.write_text("".join(f"{number}\n" for number in range(200) if number % 5))
    settings = SMALL | {"channel": f"trace:{trace}"}
    assert runs_done(out, **settings) == 6
    assert runs_done(out, **settings | {"seeds": 4}) == 2
    trace.write_text("".join(f"{number}\n" for number in range(200) if number % 3))
    assert runs_done(out, **settings) == 6
    assert len(rows_of(out / "runs.csv")) == 14
    assert "also hold 8 runs" in bncd.sweep(out, **settings).notes[0]


@pytest.mark.parametrize(
    ("damage", "words"),
    [(lambda text: text.replace(",", ";"), "columns"), (lambda text: text + "ranks,20%\n", "line 8")],
)
def test_runs_that_cannot_be_read_are_left_alone(tmp_path, damage, words):
    bncd.sweep(tmp_path, **SMALL)
    runs = tmp_path / "runs.csv"
    runs.write_text(damaged := damage(runs.read_text()))
    with pytest.raises(ValueError, match=words):
        bncd.sweep(tmp_path, **SMALL)
    assert runs.read_text() == damaged


def test_one_sweep_at_a_time_has_a_folder(tmp_path):
    with pytest.raises(ValueError, match="another sweep"):
        bncd.sweep(tmp_path, progress=lambda *_: bncd.sweep(tmp_path, **SMALL), **SMALL)


def test_a_worker_that_dies_ends_the_sweep(tmp_path, monkeypatch):
    monkeypatch.setattr("bncd.lab.sweeps.engines.simulate", lambda *_, **__: os._exit(1))
    with pytest.raises(RuntimeError, match="worker was lost"):
        bncd.sweep(tmp_path, **SMALL)


def test_a_run_that_a_busy_machine_spoilt_is_marked_and_done_again(tmp_path, monkeypatch):
    def starved(trial):
        return Outcome(100, 3, 0, 0, 0.01, 0.9, 0.9, [], [], 0.1, waiting=0.6 if trial.seed == 2 else 0.02)

    settings = BRIEF | {"engine": "live", "seeds": 3}
    monkeypatch.setattr("bncd.lab.sweeps.engines.run_trial", starved)
    result = bncd.sweep(tmp_path, **settings)
    assert ["too busy" in row["warning"] for row in rows_of(tmp_path / "runs.csv")] == [False, True, False]
    assert result.summary[0]["warnings"] == 1
    assert "too busy in 1 of the 3 runs" in result.notes[0]

    monkeypatch.setattr("bncd.lab.sweeps.engines.run_trial", lambda trial: replace(starved(trial), waiting=0))
    assert runs_done(tmp_path, **settings) == 1
    assert [row["warning"] for row in rows_of(tmp_path / "runs.csv")] == ["", "", ""]


@pytest.mark.slow
def test_virtual_nodes_and_live_daemons_measure_the_same_things(tmp_path):
    sizes = {"batch_size": 4, "block_size": 2, "block_packets": 16, "latency": 2}
    virtual, live = bncd.sweep(tmp_path, engine=["virtual", "live"], seeds=1, **BRIEF | sizes).summary
    assert (virtual["goodput"], virtual["loss"]) == (pytest.approx(0.3, abs=0.02), 0)
    assert virtual["throughput"] == pytest.approx(8 / 16, abs=0.03)
    assert virtual["goodput_low"] is None
    assert 0.25 < live["throughput"] <= 8 / 16
    for row in (virtual, live):
        assert 0.01 < row["p50_seconds"] <= row["p99_seconds"]
        assert row["top_ups"] == "off"


def test_a_capacity_trace_holds_virtual_nodes_to_its_rate(tmp_path):
    (tmp_path / "up").write_text("".join(f"{tick}\n" for tick in range(6, 501, 6)) + "1000\n")
    settings = BRIEF | {"engine": "virtual", "seeds": 1, "hops": 1, "seconds": 3, "channel": "0%"}
    steady, stalling = bncd.sweep(tmp_path, **settings | {"rate": [1e6, f"trace:{tmp_path}/up"]}).summary
    assert steady["p99_seconds"] < 0.1 < 0.4 < stalling["p99_seconds"]


def test_hops_on_wifi_share_the_air(tmp_path):
    settings = {"engine": "virtual", "channel": "wifi:rate=2mbit", "hops": [1, 3], "seeds": 1, "formats": []}
    one, three = bncd.sweep(tmp_path, load="45%", **settings).summary
    assert (one["channel"], one["rate"], one["delay"]) == ("wifi:rate=2mbit,loss=10%", 2e6, 0)
    assert three["goodput"] < 1 / 3 < one["goodput"]


def test_wifi_takes_its_own_rate_and_load_beside_other_links():
    given = {"engine": "virtual", "channel": ["0%", "wifi"], "rate": ["1mbit", "2mbit"], "hops": 3}
    points = Grid(given, 1).points
    assert [point["rate"].text for point in points] == ["1000000", "2000000", "24000000"]
    assert points[-1]["load"] * 24 == pytest.approx(0.8 * 4.8, abs=0.1)  # of what an ideal relay carries


def test_a_dask_cluster_gives_the_same_results(tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    local = {"host": "127.0.0.1", "protocol": "tcp", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
        there = bncd.sweep(tmp_path / "there", dask=cluster.scheduler_address, **SMALL)
        assert cluster.workers[0].state.executed_count == 6
    assert there.runs == bncd.sweep(tmp_path / "here", **SMALL).runs


def test_plots_come_in_each_format_and_keep_a_name_as_text(tmp_path):
    trace = bncd.LossTrace(b"\1\1\0", r"$\nothing$")
    result = bncd.sweep(tmp_path, **SMALL | {"channel": ["5%", trace], "formats": ["png", "svg", "pdf"]})
    assert [path.read_bytes()[:4] for path in result.plots] == [b"\x89PNG", b"<?xm", b"%PDF"]


def test_without_matplotlib_the_csv_is_written_and_the_note_says_how_to_get_plots(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result = bncd.sweep(tmp_path, **SMALL | {"formats": ["png"]})
    assert sorted(path.name for path in tmp_path.iterdir()) == ["runs.csv", "summary.csv"]
    assert "pip install matplotlib" in result.notes[0]


def test_a_latency_in_blocks_grows_with_the_block():
    given = {
        "engine": "virtual",
        "rate": "1000pps",
        "batch_size": 8,
        "block_size": [1, 4],
        "latency_blocks": 10,
    }
    assert [point["latency"] for point in Grid(given, 1).points] == [0.08, 0.32]


def test_combinations_that_are_the_same_experiment_are_one_point():
    given = {"engine": ["ranks", "virtual"], "scheme": ["ar-ibi", "br-bi"], "top_ups": ["on", "off"]}
    assert [(point["engine"], point["scheme"], point["top_ups"]) for point in Grid(given, 1).points] == [
        ("ranks", "ar-ibi", False),
        ("ranks", "br-bi", False),
        ("virtual", "ar-ibi", True),
        ("virtual", "ar-ibi", False),
        ("virtual", "br-bi", False),
    ]


def test_top_ups_are_shown_when_only_one_scheme_has_them():
    schemes = {"scheme": ["ar-ibi", "br-bi"]}
    assert Grid(schemes | {"engine": "virtual"}, 1).varied == ["scheme", "top_ups"]
    assert Grid(schemes | {"engine": "virtual", "top_ups": "off"}, 1).varied == ["scheme"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"blocksize": 4}, "did you mean block_size"),
        ({"hops": []}, "hops: give from 1"),
        ({"latency": "1s"}, "latency: .* virtual or live"),
        ({"top_ups": True}, "top_ups: only real nodes have any"),
        ({"engine": "virtual", "scheme": "ar-si"}, "scheme: only the engine ranks"),
        ({"engine": "virtual", "channel": "markov 0%: 1"}, "channel: only the engine ranks"),
        ({"channel": "wifi"}, "channel: .* Wi-Fi needs the engine virtual or live"),
        ({"engine": "virtual", "channel": "wifi", "rate": "1mbit"}, "rate: .* a rate of its own"),
        ({"engine": "live", "channel": "wifi", "feedback": "off"}, "feedback: .* Wi-Fi fixes neither"),
        ({"engine": "live", "hops": [4, 17]}, "hops: .* at most 16"),
        ({"engine": "virtual", "load": 40}, "like 40%"),
        ({"engine": "virtual", "rate": "10gbit", "seconds": 600}, "datagrams, and the limit"),
        ({"engine": "virtual", "latency_blocks": 24}, "needs a batch size"),
        ({"engine": "virtual", "latency_blocks": 24, "latency": 1}, "choose one"),
        ({"seeds": 0}, "seeds"),
        ({"formats": ["gif"]}, "png, svg, pdf"),
        (dict.fromkeys(["hops", "batch_size", "block_size", "blocks"], range(1, 201)), "16,000,000,000 runs"),
    ],
)
def test_a_bad_grid_is_refused_before_anything_is_written(tmp_path, settings, words):
    with pytest.raises(ValueError, match=words):
        bncd.sweep(tmp_path / "out", **settings)
    assert not (tmp_path / "out").exists()


def test_an_interval_is_students():
    assert estimate([19, 21]) == pytest.approx((20, 20 - 12.706, 20 + 12.706), abs=0.001)
    assert estimate([7, 13] * 5) == pytest.approx((10, 10 - 2.262, 10 + 2.262), abs=0.001)
    assert estimate([0.5, 0.5]) == (0.5, 0.5, 0.5)


def test_intervals_hold_the_truth_on_bursts_far_longer_than_a_block():
    """One hop of plain forwarding carries what the link does not lose."""
    link = bncd.Channel.from_burst(0.3, 100)
    runs = [
        bncd.simulate([link], "forward", batch_size=4, block_size=4, blocks=500, seed=seed).throughput[0]
        for seed in range(1000)
    ]
    found = [estimate(runs[start : start + 5]) for start in range(0, 1000, 5)]
    assert 0.91 <= sum(each.low <= 0.7 <= each.high for each in found) / len(found) <= 0.99


def test_results_have_the_sizes_that_nodes_chose_and_say_where_schemes_cannot_differ(tmp_path):
    settings = BRIEF | {"engine": "virtual", "seeds": 1, "top_ups": "off", "block_size": ["auto", 3]}
    result = bncd.sweep(tmp_path, scheme=["ar-ibi", "br-bi"], **settings)
    assert [(row["block_size"], row["mean_block_size"]) for row in result.summary] == [
        ("auto", 1),
        (3, 3),
    ] * 2
    assert all(12 <= float(row["mean_batch_size"]) <= 32 for row in rows_of(tmp_path / "runs.csv"))
    (note,) = result.notes
    assert note.startswith("With block_size auto: ar-ibi and br-bi cannot differ, since a block of one batch")


@pytest.mark.parametrize(
    ("channel", "rival", "words"),
    [("20%", "ar-only", "independent loss"), ("clean", "forward", "very same"), ("harsh", "ar-only", None)],
)
def test_other_ties_get_a_note(tmp_path, channel, rival, words):
    notes = bncd.sweep(tmp_path, scheme=["ar-ibi", rival], channel=channel, **SMALL).notes
    assert [words in note for note in notes] == ([True] if words else [])


def test_the_runs_of_the_last_release_are_kept_whole(tmp_path):
    shutil.copy(Path(__file__).with_name("released") / "runs.csv", tmp_path)
    before = rows_of(tmp_path / "runs.csv")
    bncd.sweep(tmp_path, **SMALL)
    after = rows_of(tmp_path / "runs.csv")[: len(before)]
    assert all(
        old.items() <= new.items() and not new["mean_block_size"]
        for old, new in zip(before, after, strict=True)
    )
