"""`bncd send` and real nodes."""

import contextlib
import hashlib
import os
import pty
import random
import re
import signal
import socket
import subprocess
import time
from pathlib import Path

import pytest

from bncd.daemon.endpoints.files.folder import Folder
from bncd.lab.machine import wait_until
from bncd.reliable.spans import Span, SpanSet
from bncd.transfer import partial
from bncd.transfer.messages import FileId
from tests.daemon.harness import check_logs
from tests.daemon.namespaces import skip_without
from tools.endpoints.rig import Rig

TMPFS = "mount -t tmpfs -o size=4m none"


@pytest.fixture
def make_rig():
    with contextlib.ExitStack() as stack:

        def make(channel=None, hops=1, mbit=4, **options):
            rig = stack.enter_context(Rig(channel, hops, mbit, **options))
            rig.flags += ["--latency", "3s"]  # so that a busy machine loses little
            stack.callback(lambda: check_logs(rig))
            return rig

        yield make


def receive(rig, *flags):
    return rig.start_nodes(far=["--receive-dir", rig.inbox, *flags])


def write(rig, name, size):
    path = rig.folder / name
    path.write_bytes(random.Random(size).randbytes(size))
    return path


def finish(sender):
    output, errors = sender.communicate(timeout=120)
    assert "Traceback" not in errors
    return sender.returncode, output + errors


def contents(paths):
    return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}


def tree_of(folder):
    return {path.relative_to(folder): path.is_dir() or path.read_bytes() for path in folder.rglob("*")}


def id_of(path):
    return FileId(path.name.encode(), path.stat().st_size, path.stat().st_mtime_ns)


def wait_for_checkpoint(folder, path):
    """Returns the bytes that the destination has recorded."""
    wait_until(lambda: any(folder.glob("*.state")), "a checkpoint")
    (record,) = folder.glob("*.state")
    return partial.decode_record(record.read_bytes(), id_of(path)).total


@pytest.mark.slow
def test_files_of_all_kinds_cross_lossy_relays(make_rig):
    rig = make_rig("mild", hops=3)
    receive(rig)
    sizes = {"empty": 0, "one": 1, "two words [b].txt": 20_000, "文件 ملف": 700_000, "n" * 255: 5, ".dot": 9}
    paths = [write(rig, name, size) for name, size in sizes.items()]
    status, said = finish(rig.send(*paths))
    assert status == 0, said
    assert contents(rig.inbox.iterdir()) == contents(paths)
    for digest in contents(paths).values():
        assert f"SHA-256 {digest} on {socket.gethostname()}, 3 hops away\n" in said


def test_a_sender_that_has_finished_is_no_peer_any_more(make_rig):
    rig = make_rig()
    receive(rig, "--metrics", rig.far.http_port)
    status, said = finish(rig.send(write(rig, "file", 20_000)))
    assert status == 0, said
    wait_until(lambda: not rig.far.status["links"])  # silence alone takes a minute


@pytest.mark.slow
def test_a_tree_and_a_pipe_arrive_in_the_folder_that_has_the_name_now(make_rig):
    rig = make_rig(mbit=20)
    receive(rig)
    rig.inbox.rename(rig.folder / "old")
    rig.inbox.mkdir()
    tree = rig.folder / "tree"
    for folder in ("empty", "a/" + "n" * 255):
        (tree / folder).mkdir(parents=True)
    for size in [*range(150), 300_000]:
        write(rig, f"tree/a/{'n' * 255}/{size}", size)
    expected = tree_of(tree)
    (tree / "link").symlink_to(rig.key)
    status, said = finish(rig.send(tree))
    assert (status, tree_of(rig.inbox / "tree")) == (0, expected), said
    assert "tree/link: left out" in said
    assert f"tree/: stored 151 files (311.2 kB) on {socket.gethostname()}, 1 hop away" in said

    write(rig, "tree/new", 5)
    (changed,) = tree.rglob("99")
    changed.write_bytes(bytes(99))
    status, said = finish(rig.send(tree))
    assert (status, said.count("was already there")) == (1, 149), said
    assert re.search("/99: .* already has a different file.*1 hop away", said)
    assert tree_of(rig.inbox / "tree") == expected | {Path("new"): (tree / "new").read_bytes()}

    sender = rig.send("-", "--as", "piped", stdin=subprocess.PIPE)
    sender.communicate("line\n" * 200_000, timeout=120)
    assert (sender.returncode, (rig.inbox / "piped").read_text()) == (0, "line\n" * 200_000)
    assert sorted(path.name for path in rig.inbox.iterdir()) == ["piped", "tree"]


@pytest.mark.slow
def test_a_sender_that_was_suspended_for_longer_than_its_timeout_carries_on(make_rig):
    rig = make_rig(mbit=8)
    receive(rig)
    path = write(rig, "file", 2_000_000)
    sender = rig.send(path, "--timeout", 4)
    wait_until(lambda: any(rig.inbox.iterdir()), "the partial file")
    sender.send_signal(signal.SIGSTOP)
    time.sleep(4.5)
    sender.send_signal(signal.SIGCONT)
    status, said = finish(sender)
    assert (status, contents(rig.inbox.iterdir())) == (0, contents([path])), said


@pytest.mark.slow
def test_refusals_are_explained_and_the_other_files_go_on(make_rig):
    rig = make_rig()
    receive(rig, "--receive-limit", "10kB")
    paths = [
        write(rig, *file) for file in [("big", 10_001), ("taken", 4), ("same", 5), ("link", 6), ("new", 7)]
    ]
    (rig.inbox / "taken").write_bytes(b"mine")
    (rig.inbox / "same").write_bytes(paths[2].read_bytes())
    (rig.inbox / "link").symlink_to(rig.folder / "outside")
    status, said = finish(rig.send(*paths))
    assert status == 1
    for line in ["big: .*--receive-limit", "taken: .*already has", "link: .*already has", "same: stored"]:
        assert re.search(line, said)
    assert {path.name for path in rig.inbox.iterdir()} == {"taken", "same", "link", "new"}
    assert (rig.inbox / "taken").read_bytes() == b"mine"
    assert not (rig.folder / "outside").exists()


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
@pytest.mark.slow
def test_a_transfer_resumes_after_both_ends_are_stopped(make_rig, number):
    rig = make_rig()
    destination, path = receive(rig), write(rig, "file", 2_000_000)
    sender = rig.send(path)
    recorded = wait_for_checkpoint(rig.inbox, path)
    for process in (sender, destination):
        process.send_signal(number)
    assert finish(sender)[0] == (1 if number == signal.SIGTERM else -number)
    destination.wait()
    assert not (rig.inbox / "file").exists()

    rig.flags += ["--rate", "20mbit"]
    receive(rig)
    status, said = finish(rig.send(path))
    assert status == 0, said
    amount, unit = re.search(r"\(([\d.]+) (kB|MB) was already there", said).groups()
    assert float(amount) * {"kB": 1e3, "MB": 1e6}[unit] >= 0.95 * recorded  # it is rounded
    assert contents(rig.inbox.iterdir()) == contents([path])


@pytest.mark.slow
def test_a_sender_outlasts_a_restart_of_the_destination(make_rig):
    rig = make_rig()
    destination, path = receive(rig), write(rig, "file", 1_500_000)
    sender = rig.send(path)
    wait_for_checkpoint(rig.inbox, path)
    destination.kill()
    destination.wait()
    receive(rig)
    assert finish(sender)[0] == 0
    assert contents(rig.inbox.iterdir()) == contents([path])


@pytest.mark.slow
def test_a_file_over_4_gib_is_completed(make_rig):
    rig = make_rig(mbit=20)
    path, head, tail = rig.folder / "large", 2**32 - 50_000, random.Random(1).randbytes(100_000)
    with path.open("wb") as file:
        file.seek(head)
        file.write(tail)
    with contextlib.closing(Folder(rig.inbox)) as folder:
        stored = folder.open(id_of(path), b"large")
        stored.write(head - 1, b"\0")
        stored.checkpoint(SpanSet([Span(0, head)]))
        stored.close()
    receive(rig)
    status, said = finish(rig.send(path))
    assert status == 0, said
    with (rig.inbox / "large").open("rb") as file:
        file.seek(head)
        assert file.read() == tail


@pytest.mark.slow
def test_a_file_that_changes_fails(make_rig):
    rig = make_rig()
    receive(rig)
    path = write(rig, "file", 10_000_000)
    sender = rig.send(path)
    wait_for_checkpoint(rig.inbox, path)
    with path.open("r+b") as file:
        file.write(b"changed")
    status, said = finish(sender)
    assert (status, "changed while it was being read" in said) == (1, True)
    assert not (rig.inbox / "file").exists()


@pytest.mark.slow
def test_a_full_disk_fails_before_or_during_a_transfer(make_rig):
    skip_without(script=f"{TMPFS} /tmp")
    rig = make_rig("clean", isolated=True)
    rig.inbox.mkdir()
    rig.far.output(*TMPFS.split(), rig.inbox)
    inbox = Path(f"/proc/{receive(rig).pid}/root{rig.inbox}")
    status, said = finish(rig.send(write(rig, "huge", 5_000_000)))
    assert (status, "no room" in said, list(inbox.iterdir())) == (1, True, [])

    path = write(rig, "file", 3_000_000)
    sender = rig.send(path)
    wait_for_checkpoint(inbox, path)
    with pytest.raises(OSError, match="No space"):
        (inbox / "ballast").write_bytes(bytes(5_000_000))
    status, said = finish(sender)
    assert (status, "no room" in said, (inbox / "file").exists()) == (1, True, False)


@pytest.mark.slow
def test_silence_says_where_to_look(make_rig):
    rig = make_rig()
    path = write(rig, "file", 1)
    status, said = finish(rig.send(path, "--timeout", 1))
    assert (status, "check that a node runs there" in said) == (1, True)
    rig.start_nodes(far=["--app-target", f"127.0.0.1:{rig.near.port}"])
    status, said = finish(rig.send(path, "--timeout", 3))
    assert (status, "--receive-dir" in said) == (1, True)


@pytest.mark.slow
def test_a_one_way_send_arrives_and_is_called_unconfirmed(make_rig):
    rig = make_rig("mild", hops=2, one_way=True)
    receive(rig)
    paths = [write(rig, "empty", 0), write(rig, "file", 200_000)]
    status, said = finish(rig.send(*paths))
    assert (status, said.count("delivery is unconfirmed")) == (0, 2)
    wait_until(lambda: all((rig.inbox / path.name).exists() for path in paths), "the files")
    assert contents(rig.inbox.iterdir()) == contents(paths)


@pytest.mark.slow
def test_a_terminal_gets_a_bar_with_rate_and_time_left(make_rig, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    rig = make_rig()
    receive(rig)
    screen, terminal = pty.openpty()
    sender = rig.send(write(rig, "file", 1_000_000), stderr=terminal, stdout=subprocess.DEVNULL)
    os.close(terminal)
    shown = b""
    with open(screen, "rb", buffering=0) as stream, contextlib.suppress(OSError):  # noqa: PTH123
        while more := stream.read(4096):
            shown += more
    assert sender.wait() == 0
    assert re.search(rb"/1\.0 MB.*\d kB/s.*0:00:\d\d", shown)


@pytest.mark.parametrize("names", [["missing"], ["-"], ["key", "key", "--as=x"], [""]])
@pytest.mark.many_cases
def test_what_cannot_be_sent_is_bad_usage(make_rig, names):
    rig = make_rig()
    status, said = finish(rig.send(*names))
    assert (status, len(said.splitlines())) == (2, 1)
