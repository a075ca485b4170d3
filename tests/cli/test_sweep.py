import re

import pytest
from click.testing import CliRunner

from bncd.cli import sweep


def run(out, *arguments):
    return CliRunner().invoke(sweep.command, ["--out", str(out), *arguments])


def test_lists_take_commas_or_repeats_and_a_second_time_runs_nothing(tmp_path):
    arguments = ["--scheme=ar-ibi,br-bi", "--scheme=forward", "--channel=loss=45%,burst=2.5", "--channel=0%"]
    arguments += ["--blocks=20", "--seeds=2", "--format=svg"]
    first, second = run(tmp_path, *arguments), run(tmp_path, *arguments)
    assert first.exit_code == 0, first.output
    assert re.search(r"0% +forward +1\.0000 ±0\.0000", first.stdout)
    assert "throughput.svg" in first.stdout
    assert first.stderr.startswith("0 of 12 runs done")
    assert second.stderr.startswith("Keeping 12 runs")
    assert second.stdout == first.stdout


@pytest.mark.parametrize(
    "option", ["--block-size=2,x", "--channel=trace:nowhere", "--latency=1s", "--engine=fast", "--jobs=0"]
)
def test_a_bad_option_is_named(tmp_path, option):
    result = run(tmp_path, option)
    assert result.exit_code == 2
    assert option.partition("=")[0] + ":" in result.stderr
