"""Whatever a table holds, it gives the right losses or a message, and never wrong ones."""

import io
import random
from contextlib import suppress
from itertools import accumulate

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bncd.channel import Channel
from bncd.lab.sequence import TraceError
from bncd.lab.trace import load_trace, read_trace
from tests.channel.links import outcomes_of

# Losses at both ends show only in a row for each packet sent.
SENT = b"\0\0\1" + outcomes_of(Channel.from_burst(0.22, 2.5), 600) + b"\1\0"
ARRIVED = SENT.strip(b"\0")


def table(header, arrived, lost=None, outcomes=SENT):
    """A row for each packet in one of two forms, or none for a lost one."""
    draw = random.Random(1)
    rows = [header] if header else []
    for n, outcome in enumerate(outcomes):
        if (form := arrived if outcome else lost) is not None:
            rtt = 20 + draw.expovariate(0.1)
            ms = 1_700_000_000_000 + 10 * n
            figures = {"t": n / 100, "ms": ms, "late": ms + draw.randrange(15), "bit": draw.randrange(2)}
            rows.append(form.format(n=n, rtt=round(rtt, 2), whole=round(rtt), **figures))
    return "\n".join(rows) + "\n"


def read(text, **flags):
    return read_trace(io.BytesIO(text.encode()), **flags)


@pytest.mark.parametrize(
    "form",
    [
        ("seq,received", "{n},1", "{n},0"),
        ("time,lost", "{t},0", "{t},1"),
        ("timestamp_ms,Packet Lost?", "{ms},FALSE", "{ms},TRUE"),
        ("id;isDelivered", "{n};yes", "{n};no"),
        ("seq,not_received", "{n},0.0", "{n},1.0"),
        ("seq,lost", "{n},", "{n},1"),
        ("Roof link,\nExported,2026-01-02\ntime,lost\ns,flag", "{t},0", "{t},1"),
        ("received", "1", "0"),
        ("Roof\nlost", "false", "true"),
        ("seq,rtt_ms", "{n},{rtt}", "{n},"),
        ("seq,rtt_ms", "{n},{whole}", "{n}"),
        ("seq rtt", "{n} {rtt}", "{n}"),
        ("seq\tlatency", "{n}\t{rtt}", "{n}\tNaN"),
        ("seq,delay", "{n},{whole}", "{n},-1"),
        ("seq,sent_at,received_at", "{n},{ms},{late}", "{n},{ms},"),
        ("time,rtt", "{t},{whole}", "{t},"),
        ("rtt,time", "{rtt},{t}", ",{t}"),
        (",rtt", "{n},{rtt}", "{n},"),
        ("seq,status", "{n},ok", "{n},timeout"),
        ("seq,error", "{n},", "{n},Timed out"),
        ("seq,received,rtt,lost", "{n},1,{rtt},0", "{n},0,,1"),
        ("seq,event", "{n},sent\n{n},received", "{n},sent"),
        ("", "{n} ok", "{n} lost"),
        ("", "ok", "\x1b[31mlost\x1b[0m"),
        ("", "{whole}", "timeout"),
        ("rtt", "{rtt}", "lost"),
        ("rtt", "{rtt}", "#N/A"),
        ("rtt,seq", "{rtt},{n}", "#N/A,{n}"),
        ("rtt;time", "{rtt};{t}", "#NV;{t}"),
        ("received,time", "1,{t}", "#VALUE!,{t}"),
        ("seq,rtt", "{n},{rtt}", "{n},#DIV/0!"),
        ("seq,rtt", "{n},{rtt}", "{n},timeout after 2 s"),
    ],
    ids=str,
)
def test_a_row_for_each_packet_sent(form):
    trace = read(table(*form))
    assert (trace.outcomes, trace.doubts) == (SENT, [])
    assert "as a loss" in trace.reading


@pytest.mark.parametrize(
    ("form", "flags"),
    [
        (("", "1", "0"), {"lost": ["0"]}),
        (("", "0.0", "1.0"), {"lost": ["1"]}),
        (("", "True", "False"), {"lost": ["false"]}),
        (("", "{t} 1", "{t} 0"), {"lost": ["0"]}),
        (("", "{n},0", "{n},1"), {"lost": ["1"]}),
        (("", "{n},{rtt}", "{n},"), {"outcome": "2"}),
        (("seq,status", "{n},0", "{n},1"), {"lost": ["1"]}),
        (("seq,empfangen", "{n},ja", "{n},nein"), {"lost": ["nein"]}),
        (("seq,status", "{n},ok", "{n},crc"), {"lost": ["crc"]}),
        (("seq,status", "{n},ok", "{n},E7"), {"lost": ["e7"]}),
        (("seq,status", "{n},200", "{n},504"), {"lost": ["504"]}),
        (("seq,lost", "{n},", "{n},x"), {"lost": ["x"]}),
        (("seq,rssi", "{n},-{whole}", "{n},"), {"outcome": "rssi"}),
        (("seq,rtt", "{n},{rtt}", "{n},0"), {"lost": ["0"]}),
        (("seq,rtt", "{n},{rtt}", "{n},1000.0"), {"outcome": "RTT", "lost": ["1000"]}),
        (("seq,rtt", "{n},{rtt}", "{n},>1000"), {"lost": [">1000"]}),
        (("seq,bytes", "{n},1200", "{n},0"), {"lost": ["0"]}),
    ],
    ids=str,
)
def test_marks_that_only_the_user_understands(form, flags):
    with pytest.raises(TraceError, match="--lost"):
        read(table(*form))
    assert read(table(*form), **flags).outcomes == SENT


@pytest.mark.parametrize(
    "form",
    [
        ("", "{whole}"),
        ("", "{whole}{bit}{bit}"),
        ("delay", "{whole}"),
        ("timestamp_ms,rtt", "{ms},{rtt}"),
        ("timestamp_ms,rtt", "{ms},{whole}"),
        ("time,rtt", "{t},{whole}"),
        ("", "{ms},{rtt}"),
        ("", "{late}"),
        ("", "{t:.0f}"),
        ("", "{t} 1200"),
        ("tcp.seq", "{n}448"),
        ("node,seq", "a,{n}\nb,{n}"),
        ("", "{n}\n9{n:04}"),
    ],
    ids=str,
)
def test_other_numbers_are_refused(form):
    with pytest.raises(TraceError, match="these are not sequence numbers"):
        read(table(*form))


@pytest.mark.parametrize("count", [12, 50, 1000])
@pytest.mark.parametrize("spread", [5, 100, 5000])
def test_delays_are_refused_however_few_or_scattered(count, spread):
    for seed in range(20):
        draw = random.Random(seed)
        with pytest.raises(TraceError):
            read("".join(f"{20 + draw.randrange(spread)}\n" for _ in range(count)))


@pytest.mark.parametrize("count", [3, 8, 200])
@pytest.mark.parametrize("jitter", [3, 40])
def test_delays_that_rise_as_a_queue_fills_never_pass_in_silence(count, jitter):
    for seed in range(20):
        draw = random.Random(seed)
        delays = (20 + 200 * n // count // 2 + draw.randrange(jitter) for n in range(count))
        with suppress(TraceError):
            assert read("".join(f"{delay}\n" for delay in delays)).doubts


@pytest.mark.parametrize(
    "numbers",
    [
        range(0, 500, 5),
        [number for number in range(100) for _ in range(8)],
        sorted(random.Random(1).sample(range(20_000), 100)),
        list(accumulate([2, 3, 2, 5, 4, 2] * 20)),
        random.Random(1).sample(range(250), 100),
    ],
    ids=["one in five", "eight copies", "nearly all lost", "never two in a row", "shuffled"],
)
def test_what_a_rare_link_leaves_is_read(numbers):
    expected = bytes(number in numbers for number in range(min(numbers), max(numbers) + 1))
    assert read("".join(f"{number}\n" for number in numbers)).outcomes == expected


def test_a_name_or_a_flag_vouches_for_numbers_in_no_order():
    numbers = "7\n28\n5\n14\n26\n22\n9\n"
    with pytest.raises(TraceError, match="--arrivals"):
        read(numbers)
    for trace in read(f"seq\n{numbers}"), read(numbers, column="1"):
        assert len(trace.outcomes) == 24
        assert "do not rise" in trace.doubts[0]


@pytest.mark.parametrize("spec", ["1%", "45%", "90%", "loss=45%,burst=1", "loss=80%,burst=30", "p=0.9,q=0.9"])
@pytest.mark.parametrize("count", [60, 3000])
def test_no_real_link_is_taken_for_a_clock(spec, count):
    for seed in range(20):
        outcomes = b"\1\1" + outcomes_of(Channel.parse(spec), count, seed) + b"\1"
        assert read(table("", "{n}", outcomes=outcomes)).outcomes == outcomes


@pytest.mark.parametrize(
    "form",
    [
        ("seq,received", "{n},1"),
        ("seq,received", "{n},{late}"),
        ("seq,rtt_ms", "{n},{whole}"),
        ("seq,marker,rx_retry", "{n},{bit},{bit}"),
        ("received", "{n}"),
        ("ping_number,time", "{n},{t:.3f}1"),
        (",rtt", "{n},{rtt}"),
        ("", "{n}", "#N/A"),
        ("seq,rtt", "{n},{rtt}", "#N/A,#N/A"),
        ("seq,rtt", "{n},{rtt}", "#N/Ack, a comment"),
    ],
    ids=str,
)
def test_rows_of_arrivals_keep_their_other_columns_out_of_it(form):
    trace = read(table(*form))
    assert (trace.outcomes, trace.doubts) == (ARRIVED, [])


def test_a_clean_link_is_read_as_one():
    clean = b"\1" * 300
    for form in ("seq,rtt,size,marker", "{n},{rtt},1200,{bit}"), ("time,lost", "{t},0"), ("received", "1"):
        assert read(table(*form, outcomes=clean)).outcomes == clean


@pytest.mark.parametrize("name", ["temperature", "latency"])
def test_a_clean_link_with_a_reading_that_seldom_changes_is_read_with_a_warning(name):
    trace = read(table(f"seq,{name}", "{n},2{bit}", outcomes=b"\1" * 300))
    assert (trace.outcomes, len(trace.doubts)) == (b"\1" * 300, 1)


@pytest.mark.parametrize("steps", [[1, 1, 2], [1, 3, 1, 2]])
def test_a_receivers_count_of_what_it_missed_is_not_counted_twice(steps):
    rows = [f"{number},{step - 1}" for number, step in zip(accumulate(steps * 50), steps * 50, strict=True)]
    assert read("\n".join(["seq,lost", *rows])).outcomes.count(0) == 50 * (sum(steps) - len(steps))


def test_rows_out_of_order_or_missing_are_placed_by_their_number():
    header, *rows = table("seq,ok", "{n},1", "{n},0").splitlines()
    assert read("\n".join([header, *reversed(rows)])).outcomes == SENT
    del rows[SENT.index(0, 100)]
    assert read("\n".join([header, *rows])).outcomes == SENT


def test_what_is_doubtful_is_said():
    assert "rise by 2" in read(table("", "{n}", outcomes=b"\1\0" * 50)).doubts[0]
    assert "have no row" in read(table("time,received", "{t},1")).doubts[0]
    assert "is empty" in read(table("seq,rtt", "{n},", "{n},")).doubts[0]
    assert "column 2 ('state')" in read(table("seq,state", "{n},{bit}")).doubts[0]


@pytest.mark.parametrize("form", [("seq,state", "{n},{bit}"), ("seq,lost", "{n},{n}")], ids=str)
def test_a_few_gaps_outweigh_marks_that_are_unclear(form):
    outcomes = (b"\1" * 99 + b"\0") * 3 + b"\1"
    trace = read(table(*form, outcomes=outcomes))
    assert (trace.outcomes, len(trace.doubts)) == (outcomes, 1)


def test_arrivals_overrules_every_check():
    assert len(read(table("time", "{n}0"), column="time", arrivals=True).outcomes) > 9 * len(ARRIVED)
    assert read(table("seq,status", "{n},0", "{n},1"), arrivals=True).outcomes == b"\1" * len(SENT)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (table("seq,received,lost", "{n},1,{bit}", "{n},0,1"), {}, "disagree.*--outcome"),
        (table("seq,lost", "{n},0", "{n},{whole}"), {}, "may mark losses"),
        (table(",time", "{n},{t}", outcomes=b"\1" * 50), {}, "number the rows"),
        (table("received", "1", ""), {}, "blank lines"),
        (table("seq,status", "{n},ok", "{n},bad"), {"lost": ["bat"]}, "never has 'bat'"),
        (table("", "{n}"), {"lost": ["0"], "arrivals": True}, "cannot go with"),
        (table("seq,rtt", "{n},{rtt}"), {"column": "rtt"}, "no sequence numbers|expected a sequence"),
        ("PING a\n64 bytes: icmp_seq=1 ttl=9\n...\n90 packets transmitted, 88 received\n", {}, "88 replies"),
        ("time,lost\n", {}, "not sequence numbers"),
    ],
    ids=range(9),
)
def test_a_refusal_says_why(text, flags, message):
    with pytest.raises(TraceError, match=message):
        read(text, **flags)


def test_flags_follow_a_files_name(tmp_path):
    path = tmp_path / "roof, north.txt"
    path.write_text(table("", "{t},1", "{t},0"))
    assert load_trace(f"{path},outcome=2,lost=0").outcomes == SENT
    with pytest.raises(TraceError, match=r"north.txt: .*north.txt,lost=0"):
        load_trace(str(path))
    with pytest.raises(TraceError, match=r"cannot read .*absent"):
        load_trace(str(tmp_path / "absent"))


CELLS = st.sampled_from(
    ["", "0", "1", "2", "7", "-1", "0.5", "ok", "lost", "sent", "x", "seq", "rtt", "total"]
)


@settings(max_examples=300)
@given(
    st.lists(st.lists(CELLS, max_size=3).map(",".join), max_size=8).map("\n".join),
    st.fixed_dictionaries(
        {}, optional={"column": CELLS, "outcome": CELLS, "lost": st.lists(CELLS), "arrivals": st.booleans()}
    ),
)
def test_any_table_gives_outcomes_or_a_trace_error(text, flags):
    with suppress(TraceError):
        trace = read(text, **flags)
        assert {1} <= set(trace.outcomes) <= {0, 1}
        assert trace.reading
