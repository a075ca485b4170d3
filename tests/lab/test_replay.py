from random import Random

import pytest

import bncd
from bncd.lab.replay import LossTrace, Replay, read_mahimahi
from bncd.lab.specs import link_models, parse_channel, parse_rate
from bncd.lab.wire import Wire, WireModel
from tests.channel.links import HARSH, outcomes_of

OUTCOMES = bytes([1, 0, 0, 1, 1, 0, 1])


def test_a_replay_goes_round_however_it_is_drawn():
    replay = Replay(LossTrace(OUTCOMES), start=0.3)
    assert b"".join(replay.draw(count) for count in (1, 0, 4, 2, 23, 1)) == (OUTCOMES * 6)[2:33]


def test_wires_lose_exactly_what_was_recorded_each_from_a_place_of_its_own():
    def fates(seed):
        wire = Wire(WireModel(LossTrace(OUTCOMES), 1e6, 0), Random(seed))
        return bytes(wire.arrival(100, now) is not None for now in range(21))

    assert all(fates(seed) in OUTCOMES * 4 for seed in range(6))
    assert len(set(map(fates, range(6)))) > 1


def test_a_trace_of_a_model_simulates_like_the_model():
    trace = LossTrace(outcomes_of(HARSH, 200_000, 1))
    replayed, modelled = (bncd.simulate([link] * 3, batch_size=4, block_size=4) for link in (trace, HARSH))
    assert replayed.throughput == pytest.approx(modelled.throughput, abs=0.01)


def test_a_spec_reads_the_file_as_fit_does(tmp_path):
    path = tmp_path / "a, b.csv"
    path.write_text("port;n\n7;1\n7;4\n7;5\n7;7\n", encoding="utf-16")
    trace = parse_channel(f"trace:{path},column=n,encoding=utf-16")
    assert (trace.outcomes, trace.loss, trace.burst) == (OUTCOMES, 3 / 7, 1.5)


@pytest.mark.parametrize(("spec", "words"), [("trace:", "name a file"), ("trace:nowhere", "nowhere")])
@pytest.mark.parametrize("parse", [parse_channel, parse_rate])
def test_a_missing_file_is_named(parse, spec, words):
    with pytest.raises(ValueError, match=words):
        parse(spec)


@pytest.mark.parametrize("channels", [["10%"], [0.1], [None], [HARSH, {}], HARSH, "10%", None])
@pytest.mark.parametrize("scheme", ["ar-ibi", "forward"])
def test_simulate_refuses_what_is_no_channel(channels, scheme):
    with pytest.raises(ValueError, match="hannel"):
        bncd.simulate(channels, scheme)


@pytest.fixture
def mahimahi(tmp_path):
    def write(text):
        (tmp_path / "up").write_text(text)
        return tmp_path / "up"

    return write


def test_each_line_of_a_capacity_trace_lets_one_packet_cross_by_its_time(mahimahi):
    capacity = read_mahimahi(mahimahi("\ufeff0\r\n2\r\n2\r\n3\r\n\r\n10\r\n"))
    packets = [capacity.bytes_between(0, until / 1000) / 1500 for until in (1, 2, 3, 9, 10, 12, 20)]
    assert packets == pytest.approx([0, 2, 3, 3, 5, 7, 10])
    assert parse_rate(f"trace:{mahimahi('1')}").mean * 8 == pytest.approx(12e6)


def test_links_meet_a_capacity_traces_stall_at_different_times(mahimahi):
    forward, back = link_models(LossTrace(b"\1"), parse_rate(f"trace:{mahimahi('1000')}"), 0)
    arrivals = {Wire(forward, Random(seed)).arrival(1500, 0) for seed in range(5)}
    assert len(arrivals) == 5
    assert max(arrivals) <= 1.001
    assert back.capacity is None


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "above 0"),
        ("0\n0\n", "above 0"),
        ("1\n2.5\n", "line 2"),
        ("5\n4\n", "line 2: the time falls"),
        ("1700000000000\n", "from the start"),
        ("1\n\0\n", "not text"),
    ],
)
def test_what_is_not_mahimahis_format_is_refused(mahimahi, text, words):
    with pytest.raises(ValueError, match=words):
        read_mahimahi(mahimahi(text))
