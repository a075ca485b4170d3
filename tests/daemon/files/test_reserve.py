"""An inbox leaves room on its disk."""

import os
import subprocess
import sys

import pytest

from bncd.daemon.endpoints.files.folder import reserve_of
from tests.daemon.harness import bncd
from tests.daemon.namespaces import isolated, sh

MB, GB = 10**6, 10**9
DISK_BYTES = 10 << 20
RECORD_BYTES = 64 << 10  # a transfer's records, and writes that are rounded up to a page, may take this much
TMPFS = "mount -t tmpfs none /run"


@pytest.mark.parametrize(
    ("disk", "reserve"), [(1 * GB, 100 * MB), (5 * GB, 500 * MB), (8 * GB, 500 * MB), (64 * GB, 3200 * MB)]
)
def test_the_reserve(disk, reserve):
    assert reserve_of(disk) == reserve


def small_disk(bench, inodes=10_000):
    disk = bench.folder / "disk"
    disk.mkdir()
    sh(f"mount -t tmpfs -o size={DISK_BYTES},nr_inodes={inodes} none {disk}")
    return disk


def has_its_reserve(disk):
    usage = os.statvfs(disk)
    return usage.f_bavail * usage.f_frsize >= DISK_BYTES // 10 - RECORD_BYTES


def sending(bench, node, path):
    return "send", path, "--next", node.address, "--key-file", bench.key, "--rate", "50mbit"


@isolated(needs=TMPFS)
@pytest.mark.slow
def test_a_file_that_would_fit_only_in_the_reserve_is_refused(bench):
    disk = small_disk(bench)
    node = bench.node(receive_dir=disk)
    bench.start(node)
    refused = bncd(*sending(bench, node, bench.write("large", "x" * (DISK_BYTES * 9 // 10 + 1))))
    assert (refused.returncode, "no room" in refused.stderr, list(disk.iterdir())) == (1, True, [])
    assert bncd(*sending(bench, node, bench.write("fits", "x" * (DISK_BYTES * 88 // 100)))).returncode == 0


@isolated(needs=TMPFS)
@pytest.mark.slow
def test_two_inboxes_on_one_disk_leave_it_together(bench):
    disk = small_disk(bench)
    nodes = [bench.node(receive_dir=disk / name) for name in "ab"]
    bench.start(*nodes)
    file = bench.write("file", "x" * (DISK_BYTES * 6 // 10))
    senders = [
        subprocess.Popen([sys.executable, "-m", "bncd", *sending(bench, node, file)]) for node in nodes
    ]
    assert 1 in [sender.wait(60) for sender in senders]
    assert has_its_reserve(disk)


@pytest.mark.parametrize(("size", "inodes"), [(1, 10_000), (0, 1000)], ids=["blocks", "inodes"])
@isolated(needs=TMPFS)
@pytest.mark.slow
def test_a_folder_of_small_files_leaves_it_too(bench, size, inodes):
    disk = small_disk(bench, inodes)
    node = bench.node(receive_dir=disk)
    bench.start(node)
    (bench.folder / "many").mkdir()
    for number in range(2600):
        bench.write(f"many/{number}", "x" * size)
    sent = bncd(*sending(bench, node, bench.folder / "many"))
    assert (sent.returncode, "no room" in sent.stderr) == (1, True)
    assert has_its_reserve(disk)
    assert 10 < os.statvfs(disk).f_favail < inodes - 900
