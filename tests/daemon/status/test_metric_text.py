"""The text of a scrape, against Prometheus's own client library."""

import math

import pytest
from prometheus_client import ProcessCollector
from prometheus_client.parser import text_string_to_metric_families

from bncd.daemon.status.metric_text import Family
from bncd.daemon.status.process_metrics import process_families

ODD = 'a "süd\\n" }\n, b'


def parsed(*families):
    text = "".join(line for each in families for line in (each.heading, *each.lines))
    return list(text_string_to_metric_families(text))


@pytest.mark.parametrize("number", [0, 2**53, 1e-9, math.inf, -math.inf])
def test_any_text_and_number_are_read_back(number):
    family = Family.of_numbers("things_total", ODD, ["to", "from"])
    family.add([ODD, ""], number)
    (read,) = parsed(family)
    assert (read.type, read.documentation) == ("counter", ODD)
    assert [each[:3] for each in read.samples] == [("things_total", {"to": ODD, "from": ""}, number)]


def test_a_histogram_counts_what_its_last_bucket_holds():
    family = Family("delay", "histogram", "Delays.")
    family.add_histogram([], [("0.5", 2), ("+Inf", 3)], 1.25)
    assert [each[:3] for each in parsed(family)[0].samples] == [
        ("delay_bucket", {"le": "0.5"}, 2),
        ("delay_bucket", {"le": "+Inf"}, 3),
        ("delay_count", {}, 3),
        ("delay_sum", {}, 1.25),
    ]


def test_the_process_has_the_metrics_that_the_library_gives_it():
    def figures(families):
        return {(each.type, each.samples[0].name): each.samples[0].value for each in families}

    theirs, ours = figures(ProcessCollector(registry=None).collect()), figures(parsed(*process_families()))
    started = "gauge", "process_start_time_seconds"
    assert ours == pytest.approx(theirs, rel=0.1, abs=0.1)
    assert ours[started] == pytest.approx(theirs[started], abs=1)
