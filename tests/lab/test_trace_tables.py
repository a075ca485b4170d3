"""A table gives the right losses or a message that names the flag, and never wrong losses."""

import io
import random
from contextlib import suppress
from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bncd.channel import Channel
from bncd.daemon.io.recorder import HEADER
from bncd.lab.traces.reading import load_trace, read_trace
from bncd.lab.traces.sequence import TraceError
from bncd.lab.traces.table import Flags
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
            rows.append(form.format(n=n, row=len(rows) - 1, rtt=round(rtt, 2), whole=round(rtt), **figures))
    return "\n".join(rows) + "\n"


def listed(numbers):
    return "".join(f"{number}\n" for number in numbers)


def read(text, **flags):
    return read_trace(io.BytesIO(text.encode()), Flags(**flags))


@pytest.mark.parametrize(
    "form",
    [
        (HEADER.decode().strip(), "1", "0"),
        ("seq,received", "{n},1", "{n},0"),
        ("time,lost", "{t},0", "{t},1"),
        ("timestamp_ms,Packet Lost?", "{ms},FALSE", "{ms},TRUE"),
        ("id;isDelivered", "{n};yes", "{n};no"),
        ("seq,lost", "{n},", "{n},1"),
        ("Roof link,\nExported,2026-01-02\ntime,lost\ns,flag", "{t},0", "{t},1"),
        ("Roof\nlost", "false", "true"),
        ("seq,rtt_ms", "{n},{rtt}", "{n},"),
        ("seq,rtt_ms", "{n},{whole}", "{n}"),
        ("seq rtt", "{n} {rtt}", "{n}"),
        ("seq\tlatency", "{n}\t{rtt}", "{n}\tNaN"),
        ("seq,delay", "{n},{whole}", "{n},-1"),
        ("time,rtt", "{t},{whole}", "{t},"),
        ("rtt,time", "{rtt},{t}", ",{t}"),
        ("id,rtt\n-,ms", "p{n},{rtt}", "p{n},"),
        (",rtt", "{row},{rtt}", "{row},"),
        (",received", "{row},True", "{row},False"),
        (",seq,lost", "{row},{n},0.0", "{row},{n},1.0"),
        ("seq,status", "{n},ok", "{n},timeout"),
        ("status", "ok", "\x1b[31mlost\x1b[0m"),
        ("seq,received,rtt,lost", "{n},1,{rtt},0", "{n},0,,1"),
        ("seq,received,note", '{n},1,"a\nb"', '{n},0,"\n1,1"'),
        ('"seq\nnumber","packet\nreceived"', "{n},1", "{n},0"),
        ("seq,received,note", '{n},1,"sent\n64 bytes from 10.0.0.1: icmp_seq=1 time=3 ms"', "{n},0,"),
        ("rtt", "{rtt}", "lost"),
        ("rtt", "{rtt}", '""'),
        ("rtt", "{rtt}", "#N/A"),
        ("rtt,seq", "{rtt},{n}", "#N/A,{n}"),
        ("rtt;time", "{rtt};{t}", "#NV;{t}"),
        ("seq,rtt", "{n},{rtt}", "{n},#DIV/0!"),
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
        (("", "ok", "lost"), {"lost": ["lost"]}),
        (("", "good", "bad"), {"lost": ["bad"]}),
        (("", "{whole}", "timeout"), {"lost": ["timeout"]}),
        (("", "{t} 1", "{t} 0"), {"lost": ["0"]}),
        (("", "{n},0", "{n},1"), {"lost": ["1"]}),
        (("", "{n} ok", "{n} lost"), {"outcome": "2"}),
        (("", "{n},{rtt}", "{n},"), {"outcome": "2"}),
        ((",0", "{row},1", "{row},0"), {"outcome": "2", "lost": ["0"]}),
        (("seq,status", "{n},0", "{n},1"), {"lost": ["1"]}),
        (("seq,not_received", "{n},0.0", "{n},1.0"), {"lost": ["1"]}),
        (("seq,empfangen", "{n},ja", "{n},nein"), {"lost": ["nein"]}),
        (("seq,status", "{n},ok", "{n},E7"), {"lost": ["e7"]}),
        (("seq,status", "{n},200", "{n},504"), {"lost": ["504"]}),
        (("seq,error", "{n},", "{n},Request timed out"), {"lost": ["Request timed out"]}),
        (("seq,event", "{n},sent\n{n},received", "{n},sent"), {"lost": ["sent"]}),
        (("seq,lost", "{n},", "{n},x"), {"lost": ["x"]}),
        (("seq,rssi", "{n},-{whole}", "{n},"), {"outcome": "rssi"}),
        (("seq,sent_at,received_at", "{n},{ms},{late}", "{n},{ms},"), {"outcome": "received_at"}),
        (("sent,back", "10:00:{t},10:01:{t}", "10:00:{t},"), {"outcome": "2", "lost": [""]}),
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
        ("seq,received", "{n},1"),
        ("seq,rtt_ms", "{n},{whole}"),
        ("seq,status", "{n},ok"),
        ("seq,marker,rx_retry", "{n},{bit},{bit}"),
        (",seq", "{row},{n}"),
        ("Unnamed: 0,seq,rtt", "{row},{n}.0,{rtt}"),
    ],
    ids=str,
)
def test_rows_of_arrivals_keep_their_other_columns_out_of_it(form):
    trace = read(table(*form))
    assert (trace.outcomes, trace.doubts) == (ARRIVED, [])


@pytest.mark.parametrize(
    ("form", "flags"),
    [
        (("number", "{n}"), {"column": "1"}),
        (("Recorded on 2 May", "{n}"), {"column": "1"}),
        (("received", "{n}"), {"arrivals": True}),
        (("", "10:00:01.5 {n} up"), {"column": "2"}),
        (("ping_number,time", "{n},{t:.3f}1"), {"column": "ping_number"}),
        ((",n", "{row},{n}"), {"column": "2"}),
        (("seq,seq_ack", "{n},{n}"), {"column": "seq"}),
        (("seq,received", "{n},{late}"), {"arrivals": True}),
        (("seq,lost", "{n},{bit}"), {"arrivals": True}),
    ],
    ids=str,
)
def test_arrivals_that_no_header_explains_need_a_flag(form, flags):
    with pytest.raises(TraceError, match=f"--{next(iter(flags))}"):
        read(table(*form))
    assert read(table(*form), **flags).outcomes == ARRIVED


@pytest.mark.parametrize(
    "form",
    [
        ("", "{whole}"),
        ("", "{rtt}"),
        ("", "{whole}{bit}{bit}"),
        ("delay", "{whole}"),
        ("time_ms", "{n}"),
        ("timestamp_ms,rtt", "{ms},{rtt}"),
        ("time,rtt", "{t},{whole}"),
        (",time", "{n},{t}"),
        ("", "{ms},{rtt}"),
        ("", "{late}"),
        ("", "1700000{n:03}"),
        ("", "{t:.0f}"),
        ("", "{t} 1200"),
        ("tcp.seq", "{n}448"),
        ("node,seq", "a,{n}\nb,{n}"),
        ("node,seq,ok", "a,{n},1\nb,{n},1"),
        ("", "{n}\n9{n:04}"),
    ],
    ids=str,
)
def test_other_numbers_are_refused(form):
    with pytest.raises(TraceError, match=r"--(column|arrivals)|times"):
        read(table(*form))


@pytest.mark.parametrize("count", [12, 50, 1000])
@pytest.mark.parametrize("spread", [5, 100, 5000])
def test_delays_are_refused_however_few_or_scattered(count, spread):
    for seed in range(20):
        draw = random.Random(seed)
        with pytest.raises(TraceError):
            read(listed(20 + draw.randrange(spread) for _ in range(count)))


@pytest.mark.parametrize("jitter", [3, 40])
def test_delays_that_rise_as_a_queue_fills_are_refused(jitter):
    for seed in range(20):
        draw = random.Random(seed)
        with pytest.raises(TraceError):
            read(listed(20 + n // 2 + draw.randrange(jitter) for n in range(200)))


@pytest.mark.parametrize("packets_a_tick", [0.02, 0.1, 0.3, 0.7, 1.5, 8])
def test_the_times_of_a_capacity_trace_are_refused(packets_a_tick):
    draw = random.Random(1)
    at_random = accumulate(draw.expovariate(packets_a_tick) for _ in range(3000))
    speeds = [packets_a_tick * draw.uniform(0.2, 1.8) for _ in range(150)]
    in_spells = accumulate(1 / speed for speed in speeds for _ in range(20))
    for times in at_random, in_spells:
        with pytest.raises(TraceError, match="these are not sequence numbers"):
            read(listed(map(int, times)))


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
def test_what_only_a_rare_link_leaves_is_read_with_a_flag(numbers):
    with pytest.raises(TraceError, match="--arrivals"):
        read(listed(numbers))
    expected = bytes(number in numbers for number in range(min(numbers), max(numbers) + 1))
    assert read(listed(numbers), arrivals=True).outcomes == expected


@pytest.mark.parametrize("spec", ["1%", "45%", "70%", "loss=30%,burst=1", "loss=80%,burst=30"])
def test_no_usual_link_is_taken_for_a_clock(spec):
    for seed in range(20):
        outcomes = b"\1\1" + outcomes_of(Channel.parse(spec), 3000, seed) + b"\1"
        assert read(table("", "{n}", outcomes=outcomes)).outcomes == outcomes


def test_a_clean_link_is_read_as_one_where_no_column_could_hide_losses():
    clean = b"\1" * 300
    for form in ("", "{n}"), ("time,lost", "{t},0"), ("received", "1"), ("seq,ok", "{n},1"):
        assert read(table(*form, outcomes=clean)).outcomes == clean
    assert read(table("", "1", outcomes=clean), lost=["0"]).outcomes == clean
    assert "have no row" in read(table("time,received", "{t},1")).doubts[0]


@pytest.mark.parametrize("missing", [0, 2])
def test_a_table_with_hardly_a_gap_may_mark_its_losses_elsewhere(missing):
    outcomes = b"\1" * 150 + b"\0" * missing + b"\1" * 150
    text = table("seq,state", "{n},{bit}", outcomes=outcomes)
    with pytest.raises(TraceError, match=r"--arrivals.*--outcome"):
        read(text)
    assert read(text, arrivals=True).outcomes == outcomes


def test_rows_out_of_order_or_missing_are_placed_by_their_number():
    header, *rows = table("seq,ok", "{n},1", "{n},0").splitlines()
    assert read("\n".join([header, *reversed(rows)])).outcomes == SENT
    del rows[SENT.index(0, 100)]
    with pytest.raises(TraceError, match="--outcome 2 to count both"):
        read("\n".join([header, *rows]))
    assert read("\n".join([header, *rows]), outcome="2").outcomes == SENT


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (table("seq,lost,dropped", "{n},0,{bit}", "{n},1,1"), {}, "choose between.*--outcome"),
        (table("seq,lost", "{n},0", "{n},{whole}"), {}, "line 2: .* no known mark"),
        (table("received", "1", ""), {}, "blank lines"),
        (table("seq,status", "{n},ok", "{n},bad"), {"lost": ["bat"]}, "never has 'bat'"),
        (table("", "{n}"), {"lost": ["0"], "arrivals": True}, "cannot go with"),
        (table("seq,rtt", "{n},{rtt}"), {"column": "rtt"}, "expected a sequence"),
        (table("seq,rtt", "{n},{rtt}"), {"column": "9" * 5000}, "no single column"),
        (table("seq,flag", "{n},1", "{n},0"), {"outcome": "flag"}, "--lost 0 or --lost 1"),
        ("PING a\n64 bytes: icmp_seq=1 ttl=9\n...\n90 packets transmitted, 88 received\n", {}, "88 replies"),
        ("time,lost\n", {}, "no rows"),
    ],
    ids=range(10),
)
def test_a_refusal_says_why(text, flags, message):
    with pytest.raises(TraceError, match=message):
        read(text, **flags)


def test_flags_follow_a_files_name(tmp_path):
    path = tmp_path / "roof, north.txt"
    path.write_text(table("", "{t},1", "{t},0"))
    assert load_trace(f"{path},outcome=2,lost=0").outcomes == SENT
    with pytest.raises(TraceError, match=r"north.txt: .*north.txt,column=N"):
        load_trace(str(path))
    with pytest.raises(ValueError, match=r"cannot read .*absent"):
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


@pytest.mark.parametrize(
    ("header", "index"), [(",0", "{row}"), ("Roof link\n,0.0", "{row}"), (",Unnamed: 0,0", "{row},{row}")]
)
def test_a_pandas_series_is_read_like_the_list_of_its_values(header, index):
    assert read(table(header, index + ",{n}")).outcomes == ARRIVED
    assert read(table(header, index + ",1", index + ",0"), lost=("0",)).outcomes == SENT


def test_a_cell_may_have_more_lines_than_are_looked_at_for_the_form():
    note = "a; b\n" * 500
    assert (
        read(table("seq,received,note", "{n},1,", "{n},0,").replace("2,1,", f'2,1,"{note}"', 1)).outcomes
        == SENT
    )


def test_a_line_break_does_not_join_two_numbers():
    with pytest.raises(TraceError, match="line 4: expected a sequence number"):
        read('seq,rssi\n1,-70\n2,-70\n"1\n2",-70\n')


@pytest.mark.parametrize(
    "text",
    [
        "received\n" + "".join(map(str, SENT)),
        str(tuple(SENT)),
        str([bool(outcome) for outcome in SENT]),
        ",".join(f'"{outcome}"' for outcome in SENT),
        " ".join(f"{outcome:.18e}" for outcome in SENT),
        ";".join(f"{outcome},0" for outcome in SENT),
        str(np.array(list(SENT))),
    ],
    ids=lambda text: text[:12],
)
def test_one_line_of_outcomes_however_it_was_printed(text):
    assert read(text, lost=("0",)).outcomes == SENT
    with pytest.raises(TraceError, match="--lost 0 or --lost 1"):
        read(text)
