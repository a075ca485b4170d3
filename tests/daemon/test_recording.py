import asyncio

import pytest

from bncd.daemon.errors import StartError
from bncd.daemon.io import recorder
from bncd.daemon.io.recorder import HEADER, Recorder
from bncd.lab.replay import LossTrace
from tests.daemon.harness import eventually, until

OUTCOMES = bytes([0, 1, 1, 0, 0, 1, 1, 1] * 10)


@pytest.fixture(autouse=True)
def prompt_writes(monkeypatch):
    monkeypatch.setattr(recorder, "WRITE_INTERVAL", 0.001)


async def test_each_link_has_a_file_in_the_folder_that_reads_back_as_it_was(tmp_path):
    recording = Recorder(tmp_path, 10_000)
    task = asyncio.create_task(recording.run())
    for link, outcomes in (
        ("../roof [::1]:4256", OUTCOMES),
        ("shed", b"\1"),
        ("../roof [::1]:4256", OUTCOMES),
    ):
        recording.take(link, outcomes)
        await asyncio.sleep(0.005)
    roof = tmp_path / "roof-1-4256.1.losses"
    await until(lambda: roof.exists() and roof.stat().st_size == len(HEADER) + 4 * len(OUTCOMES))
    task.cancel()
    assert LossTrace.read(roof).outcomes == OUTCOMES * 2
    assert (tmp_path / "shed.1.losses").read_bytes() == HEADER + b"1\n"


async def test_the_limit_counts_earlier_recordings_and_touches_none(tmp_path, caplog):
    (tmp_path / "roof.1.losses").write_bytes(b"1\n" * 50)
    recording = Recorder(tmp_path, 100 + len(HEADER) + 61)
    recording.take("roof", OUTCOMES)
    await recording.run()
    assert (tmp_path / "roof.1.losses").stat().st_size == 100
    assert LossTrace.read(tmp_path / "roof.2.losses").outcomes == OUTCOMES[:30]
    assert "record_limit" in caplog.text


async def test_a_disk_that_fails_or_lags_ends_the_recording_with_its_reason(tmp_path, caplog):
    failing, lagging = Recorder(tmp_path / "gone", 10_000), Recorder(tmp_path, 10_000)
    (tmp_path / "gone").rmdir()
    failing.take("roof", OUTCOMES)
    await failing.run()
    lagging.take("roof", bytes(recorder.MAX_WAITING_PACKETS + 1))
    assert "No such file" in caplog.text
    assert "does not keep up" in caplog.text


def test_a_folder_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StartError, match="cannot record losses"):
        Recorder(tmp_path / "file", 10_000)


@pytest.mark.slow
def test_a_reload_makes_a_running_node_record(bench):
    path, (source, destination) = bench.chain(loss=0.25)
    destination.flags["config"] = bench.write("node.toml", "")
    bench.start(source, destination)
    path.flows()
    bench.write("node.toml", 'record_losses = "losses"\nrecord_limit = "2kB"\n')
    assert destination.reload()

    def is_full():
        for _ in range(20):
            path.send(bytes(1200))
        return "reached record_limit" in destination.log

    eventually(is_full)
    (file,) = (bench.folder / "losses").iterdir()
    assert 1990 < file.stat().st_size <= 2000
    assert LossTrace.read(file).loss == pytest.approx(0.25, abs=0.08)
