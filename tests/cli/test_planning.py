import json
import subprocess
import sys

import pytest

from bncd import Channel, plan_ar_ibi, simulate
from bncd.cli import main
from tests.channel.links import HARSH, outcomes_of, parameters


@pytest.fixture
def bncd(capsys):
    def run(line, *more, status=0):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *map(str, more)])
        output, errors = capsys.readouterr()
        assert stop.value.code == status, errors
        if status:
            assert (output, errors.count("\n")) == ("", 1)
            return errors
        return json.loads(output) if "--json" in line else output

    return run


def trace_of(channel, packets):
    return "".join(f"{number}\n" for number, outcome in enumerate(outcomes_of(channel, packets)) if outcome)


def test_schedule_prints_the_worked_example(bncd):
    result = bncd("schedule 6 5 4 3 3 2 2 2 --no-tune --measure all-pairs --utility ln --json")
    assert "".join(map(str, result["sequence"])) == "123451627318425613728145321"
    assert result["efficiency"] == pytest.approx(94.940, abs=0.00051)


def test_schedule_shows_separations_for_counts_in_any_order(bncd):
    output = bncd("schedule 2 0 3")
    assert output.startswith("3 1 3 1 3\n")
    rows = [line.split() for line in output.splitlines()]
    assert all(row in rows for row in (["1", "2", "2"], ["2", "0"], ["3", "3", "2", "2"]))
    assert "Efficiency: -1.500" in output


def test_schedule_gives_each_batch_a_colour_on_a_terminal(bncd, monkeypatch):
    monkeypatch.delenv("NO_COLOR", raising=False)
    for name, value in {"FORCE_COLOR": "1", "COLORTERM": "truecolor", "TERM": "xterm"}.items():
        monkeypatch.setenv(name, value)
    labels = bncd("schedule 2 2 2").splitlines()[0].split()
    assert len({label.partition("m")[0] for label in labels}) == 3


def test_schedule_plans_from_ranks(bncd):
    result = bncd("schedule --ranks 8 5 3 0 --block-packets 32 --json --channel", HARSH)
    plan = plan_ar_ibi([8, 5, 3, 0], 32, HARSH)
    assert result["counts"] == plan.counts
    assert result["expected_rank"] == pytest.approx(plan.expected_rank)
    assert 0 < result["expected_rank"] - result["exact_expected_rank"] < 0.004


def test_simulate_reports_each_scheme_at_each_hop(bncd):
    result = bncd(
        "simulate --hops 3 --batch-size 4 --block-size 2 --blocks 99 --seed 7 --json --channel", HARSH
    )
    expected = simulate([HARSH] * 3, "ar-si", batch_size=4, block_size=2, blocks=99, seed=7)
    assert list(result["throughput"]) == ["ar-ibi", "br-bi", "ar-si", "forward"]
    assert {key: values["ar-si"] for key, values in result.items()} == vars(expected)


def test_simulate_takes_a_channel_and_a_scheme_for_each_hop(bncd):
    result = bncd(
        "simulate --blocks 9 --json --scheme ar-ibi,forward --channel 0% --channel", "markov 100%: 1"
    )
    assert result["throughput"] == {"ar-ibi,forward": [1, 0]}


@pytest.mark.parametrize(("name", "mark"), [("plot.png", b"\x89PNG"), ("plot.SVG", b"<svg")])
def test_simulate_plots(bncd, tmp_path, name, mark):
    assert "Buffer (batches)" in bncd("simulate --blocks 9 --plot", tmp_path / name)
    assert mark in (tmp_path / name).read_bytes()[:300]


def test_fit_prints_a_channel_that_reproduces_the_link(bncd, tmp_path):
    trace = tmp_path / "trace.txt"
    trace.write_text(trace_of(HARSH, 20_000))
    result, text = bncd("fit --json", trace), bncd("fit", trace)
    assert [result[name] for name in "pqgb"] == pytest.approx(parameters(HARSH), abs=0.02)
    assert (result["packets"], result["loss"], result["burst"]) == pytest.approx(
        (20_000, 0.45, 3.01), rel=0.05
    )
    for before in ("--channel ", "netem loss "):
        spec = text.partition(before)[2].splitlines()[0]
        assert parameters(Channel.parse(spec)) == pytest.approx([result[name] for name in "pqgb"], abs=1e-5)


def test_fit_says_how_it_read_a_table_or_which_flag_it_needs(bncd, tmp_path):
    trace = tmp_path / "trace.txt"
    trace.write_text("1\n0\n1\n1\n" * 20)
    assert "--lost 0 or --lost 1" in bncd("fit", trace, status=2)
    assert "20 lost\nRead each row as a packet sent, and '0' in column 1 as a loss" in bncd(
        "fit --lost 0", trace
    )
    assert bncd("fit --json --lost 1", trace)["loss"] == 0.75


@pytest.mark.parametrize("numbers", [[0.6, 0, 4.2, 17.4, 15], [0, 0, 1, 2, 2, 3, 5, 5, 6, 7, 7, 8]], ids=str)
def test_a_file_of_capacities_is_no_trace_of_losses(bncd, tmp_path, numbers):
    path = tmp_path / "uplink.txt"
    path.write_text("".join(f"{number}\n" for number in numbers))
    for command in f"fit {path}", f"simulate --channel trace:{path}":
        assert "capacit" in bncd(command, status=2).replace(str(path), "")


def test_fit_reads_a_pipe():
    trace = trace_of(Channel.independent(0.1), 5000)
    output = subprocess.check_output([sys.executable, "-m", "bncd", "fit"], input=trace, text=True)
    assert "No bursts" in output


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("schedule", "give a number"),
        ("schedule 3 -1", "'-1' is not a count"),
        ("schedule 0 0", "add up to"),
        ("schedule 3 --tunne", "--tunne"),
        ("schedule 3 --channel 10%", "only with --ranks"),
        ("schedule 400 200 --measure all-pairs", "to tune over all pairs"),
        ("schedule --ranks 3 --block-packets 600 --measure all-pairs", "to tune over all pairs"),
        ("schedule --ranks 3", "needs --block-packets"),
        ("schedule --ranks 300 --block-packets 9", "a rank must be from 0 to 255"),
        ("simulate --channel loss=80%,burst=2", "--channel: no model"),
        ("simulate --channel 1% --channel 2% --hops 3", "2 channels for 3 hops"),
        ("simulate --scheme arq", "no scheme 'arq'"),
        ("simulate --scheme ar-ibi,br-bi --hops 3", "2 schemes for 3 hops"),
        ("simulate --plot plot.doc", ".png or .svg"),
        ("simulate --plot /no/such/plot.png", "no directory"),
        ("fit /no/such/trace", "No such file"),
        ("fit /dev/null", "the trace is empty"),
    ],
)
def test_bad_usage_gets_one_line(bncd, line, message):
    assert message in bncd(line, status=2)
