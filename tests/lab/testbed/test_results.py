import math

import numpy as np
import pytest

from bncd.lab.testbed.results import RECORDS, Fates
from bncd.lab.testbed.streams import RECORD

# Ten datagrams of 1,000 bits a second. Those of second 1 are lost, and those of second 2 take 1.05 s.
SENT = [(number / 10, 125) for number in range(30)]
RECEIVED = [(n / 10 + 0.02, n) for n in range(10)] + [(n / 10 + 1.05, n) for n in range(20, 30)]


def fates(received, seconds=math.inf):
    packed = (b"".join(RECORD.pack(*record) for record in records) for records in (SENT, received))
    return Fates(*(np.frombuffer(each, RECORDS) for each in packed), seconds)


def test_loss_and_delay_go_by_sending_and_goodput_by_arrival():
    result = fates(RECEIVED)
    rows = [result.second(second) for second in range(result.seconds_with_arrivals)]
    assert [row["loss"] for row in rows] == [0, 1, 0, None]
    assert [row["p99_seconds"] for row in rows] == [0.02, None, 1.05, None]
    assert [row["goodput_bits_per_second"] for row in rows] == [10_000, 0, 0, 10_000]


@pytest.mark.parametrize(
    ("received", "loss", "gap"), [(RECEIVED, 1 / 3, 2.13), (RECEIVED[:10], 2 / 3, 1.98), ([], 1, 2.9)]
)
def test_an_outage_counts_even_if_it_never_ends(received, loss, gap):
    whole = fates(received).whole(0, 3)
    assert (whole["loss"], whole["longest_gap_seconds"]) == pytest.approx((loss, gap), abs=1e-6)
    assert whole["goodput_bits_per_second"] == round(10_000 * (1 - loss))


def test_what_was_sent_after_an_interruption_does_not_count():
    assert fates(RECEIVED, seconds=1).whole(0, 1)["loss"] == 0
