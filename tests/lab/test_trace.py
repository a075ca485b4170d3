import gzip
import io
import random
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bncd.lab.traces.reading import read_trace
from bncd.lab.traces.sequence import TraceError
from bncd.lab.traces.table import Flags
from tests.channel.links import HARSH, outcomes_of

OUTCOMES = b"\1" + outcomes_of(HARSH, 2998) + b"\1"
RECEIVED = [number for number, outcome in enumerate(OUTCOMES) if outcome]


def read(content, **flags):
    return read_trace(io.BytesIO(content.encode() if isinstance(content, str) else content), Flags(**flags))


def listed(numbers, form="{}"):
    return "".join(form.format(number) + "\n" for number in numbers)


def marks(text):
    return "".join("x."[outcome] for outcome in read(text).outcomes)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("", "{}"),
        ("\ufeffsequence\r\n", "{}\r"),
        ("# roof\n\nRecorded on Monday\nSequence number\n", "  {}  "),
        ("", "{:e}"),
        ("", "{:#x}"),
        ("", '"{:,}"'),
        ("time,Seq,rssi\n", "17,{}.0,-60"),
        ("Roof link;;\nzeit;seq_no;pegel\n", "1,5;{};60"),
        ('"note"\t"rtp.seq"\t"length"\n', '"a, b"\t"{}"\t"1200"'),
        ("time seq state\n", "10:00:01.5  {} up"),
        ("Sequence log,\nExported,2026-01-02\ntime,seq\ns,count\n", "0.5,{}"),
        ("seq,note\n", '{},"two\n\n# lines, 7"'),
    ],
)
def test_forms_of_list_and_table(header, form):
    assert read(header + listed(RECEIVED, form)).outcomes == OUTCOMES


@pytest.mark.parametrize("cut", [50, 500])
def test_joined_files(cut):
    assert (
        read("seq\n" + listed(RECEIVED[:cut]) + "\ufeffseq\n" + listed(RECEIVED[cut:])).outcomes == OUTCOMES
    )


def test_utf_16_needs_its_flag_and_a_title_in_latin_1_does_not():
    content = listed(RECEIVED).encode("utf-16")
    with pytest.raises(TraceError, match="--encoding utf-16"):
        read(content)
    assert read(content, encoding="utf-16").outcomes == OUTCOMES
    assert read(b"Caf\xe9\nseq\n1\n3\n").outcomes == b"\1\0\1"
    for encoding in "klingon", "hex", "utf-16":
        with pytest.raises(TraceError, match=f"cannot read the trace as {encoding}"):
            read("1\n2\n", encoding=encoding)


@pytest.mark.parametrize("separator", ["", " ", ",", ", ", "\t"])
def test_one_line_of_zeros_and_ones(separator):
    line = separator.join(map(str, OUTCOMES * 50))
    with pytest.raises(TraceError, match="--lost 0 or --lost 1"):
        read(line)
    assert read(f"# roof\n{line}\n", lost=("0",)).outcomes == OUTCOMES * 50
    assert read(line, lost=("1",)).outcomes == bytes(1 - outcome for outcome in OUTCOMES * 50)


def test_zeros_and_ones_that_are_few_or_were_wrapped():
    assert read("1,0,1", lost=("0",)).outcomes == b"\1\0\1"
    assert read("11011\n00000\n1\n", lost=("0",)).outcomes == bytes([1, 1, 0, 1, 1, 0, 0, 0, 0, 0, 1])


@pytest.mark.parametrize("column", ["2", "ID"])
def test_a_chosen_column(column):
    assert read("time,id,size\n" + listed(RECEIVED, "5,{},9"), column=column).outcomes == OUTCOMES


@pytest.mark.parametrize(("first", "size"), [(0, 2**64), (64_000, 2**16), (2**32 - 1500, 2**32)])
def test_duplicates_and_reordering_even_across_a_wrap(first, size):
    draw = random.Random(1)
    arrivals = sorted(RECEIVED + draw.sample(RECEIVED, 300), key=lambda number: number + draw.uniform(0, 30))
    trace = read(listed((first + number) % size for number in arrivals))
    assert trace.outcomes == OUTCOMES
    assert (trace.duplicates, trace.wraps, trace.restarts) == (300, first > 0, 0)
    assert trace.reordered > 300


def test_many_wraps():
    trace = read(listed(number % 65536 for number in range(0, 300_001, 3)), arrivals=True)
    assert (len(trace.outcomes), trace.wraps) == (300_001, 4)


@pytest.mark.parametrize(("first", "second"), [(0, 0), (40_000, 0), (0, 1000), (0, 10**12), (10**12, 5)])
def test_a_restart_adds_no_loss(first, second):
    trace = read(listed(start + number for start in (first, second) for number in RECEIVED))
    assert (trace.outcomes, trace.restarts) == (OUTCOMES * 2, 1)


def test_short_runs_between_restarts():
    run = [number for number in range(40) if number % 7 != 3]
    trace = read(listed(run * 3 + run[:10]))
    assert (len(trace.outcomes), trace.outcomes.count(0), trace.restarts) == (132, 20, 3)


def test_a_straggler_from_before_a_restart_is_no_outage():
    trace = read(listed([*range(9000), *range(20), 9000, *range(20, 100)]))
    assert (trace.outcomes.count(0), trace.restarts) == (0, 1)


@pytest.mark.parametrize(
    "numbers",
    [
        [*range(500), *range(100, 150), *range(500, 600)],
        [*range(100), *range(150, 500), *range(100, 150), *range(500, 600)],
        [*range(300), 50_000, *range(300, 600)],
        range(599, -1, -1),
    ],
    ids=["replayed", "held back", "damaged", "newest first"],
)
def test_what_is_not_a_restart(numbers):
    assert read(listed(numbers)).outcomes == b"\1" * 600


def test_an_outage_is_loss():
    assert read(listed([*range(100), *range(5100, 5200)])).outcomes.count(0) == 5000


LINUX_PING = """\
PING roof (10.0.0.2) 56(84) bytes of data.
From 10.0.0.1 icmp_seq=1 Destination Host Unreachable
[1700000000.1] 64 bytes from 10.0.0.2: icmp_seq=2 ttl=64 time=1.2 ms
64 bytes from 10.0.0.2: icmp_seq=2 ttl=64 time=1.3 ms (DUP!)
no answer yet for icmp_seq=3
64 bytes from 10.0.0.2: icmp_seq=3 ttl=64 time=1400 ms
From 10.0.0.1 icmp_seq=4 Time to live exceeded
64 bytes from 10.0.0.2: icmp_seq=6 ttl=64 time=1.2 ms

--- roof ping statistics ---
8 packets transmitted, 3 received, +1 duplicates, +2 errors, 62.5% packet loss, time 7000ms
"""
MAC_PING = """\
PING roof (10.0.0.2): 56 data bytes
Request timeout for icmp_seq 0
64 bytes from 10.0.0.2: icmp_seq=1 ttl=64 time=1.2 ms
Request timeout for icmp_seq 2
"""
BUSYBOX_PING = """\
PING roof (10.0.0.2): 56 data bytes
64 bytes from 10.0.0.2: seq=0 ttl=64 time=1.2 ms
64 bytes from 10.0.0.2: seq=2 ttl=64 time=1.2 ms
3 packets transmitted, 2 packets received, 33% packet loss
"""
WINDOWS_PING = """\
Pinging 10.0.0.2 with 32 bytes of data:
Request timed out.
Reply from 10.0.0.2: bytes=32 time<1ms TTL=64
Reply from 10.0.0.1: Destination host unreachable.
Reply from 10.0.0.2: bytes=32 time=3ms TTL=64
"""


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (LINUX_PING, "x..xx.xx"),
        (LINUX_PING * 2, "x..xx.xx" * 2),
        (LINUX_PING.split("\n", 5)[-1], ".xx."),
        (MAC_PING, "x.x"),
        (BUSYBOX_PING, ".x."),
        (WINDOWS_PING, "x.x."),
    ],
    ids=["linux", "two runs", "tail", "macos", "busybox", "windows"],
)
def test_ping(text, expected):
    assert marks(text) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\r\n# nothing\n", "empty"),
        (b"seq\n", "no rows of data"),
        (b'seq,note\n1,"open\n2,x\n', "line 2 is not CSV"),
        (b"time,seq\n0,5,1\n0,6,2\n", "line 2 has 3 cells"),
        (b"1\n2\n\nthree\n4\n", "line 4: expected a sequence number, but found 'three'"),
        (b"1\n2\n2.5\n", "line 3"),
        (b"1\n-2\n", "line 2"),
        (b"a,b\n1,2\n1,3\n", "'a, b'.*--column"),
        (gzip.compress(b"1\n2\n", mtime=0), "line 1 is not text"),
        (b"PING roof\n5 packets transmitted, 0 received\n", "no packet"),
        (listed(range(0, 10**8, 50_000)).encode(), r"line \d+: the numbers rise too fast"),
    ],
    ids=range(12),
)
def test_an_unreadable_trace_says_why(content, message):
    with pytest.raises(TraceError, match=message):
        read(content)


@settings(max_examples=300)
@given(
    st.binary()
    | st.text('0123456789,;" \t\n\r.seq#').map(str.encode)
    | st.lists(st.integers(0, 40) | st.integers(65_000, 66_000)).map(listed).map(str.encode)
)
def test_any_input_gives_outcomes_or_a_trace_error(content):
    with suppress(TraceError):
        assert {1} <= set(read(content).outcomes) <= {0, 1}
