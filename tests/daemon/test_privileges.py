"""What a node that root has started keeps of root's rights."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from bncd.daemon.io.udp import BUFFER_BYTES
from bncd.daemon.privileges import Capability
from tests.daemon.harness import HOST, bncd, eventually, free_port
from tests.daemon.namespaces import isolated, output

TUN = "ip tuntap add dev probe mode tun"
USER = 12345
needs_root = pytest.mark.skipif(os.geteuid() != 0 or not shutil.which("setpriv"), reason="needs root")


def rights(process):
    """Those that all of its threads have, alike in each set."""
    seen = set()
    for status in Path(f"/proc/{process.pid}/task").glob("*/status"):
        text = status.read_text()
        assert "NoNewPrivs:\t1" in text
        seen |= {int(mask, 16) for mask in re.findall(r"Cap(?:Prm|Eff|Bnd):\t(\w+)", text)}
    (mask,) = seen
    return Capability(mask) & ~Capability.NET_RAW if is_old_kernel() else Capability(mask)


def is_old_kernel():
    return [int(part) for part in re.findall(r"\d+", os.uname().release)[:2]] < [5, 7]


def least_rights():
    caps = [int(Path(f"/proc/sys/net/core/{way}mem_max").read_text()) for way in "rw"]
    return Capability.DAC_READ_SEARCH | (Capability.NET_ADMIN if min(caps) < BUFFER_BYTES else 0)


@isolated(needs=TUN)
@pytest.mark.slow
def test_root_keeps_only_what_its_settings_need_in_every_thread(bench):
    needs = [
        ({"next": "localhost:9"}, 0),
        ({"receive_dir": bench.folder / "inbox"}, Capability.DAC_OVERRIDE),
        ({"tun": "bncd0", "tun_address": "10.9.0.1/24"}, Capability.NET_ADMIN),
        ({"next": f"{HOST}:9", "fwmark": 7}, Capability.NET_ADMIN),
        ({"next": f"{HOST}:9", "app_listen": ":53"}, Capability.NET_BIND_SERVICE),
    ]
    nodes = [bench.node(**flags) for flags, _ in needs]
    nodes[0].environment |= {"OPENBLAS_NUM_THREADS": "2"}
    bench.start(*nodes)
    assert [rights(node.process) for node in nodes] == [least_rights() | more for _, more in needs]


@isolated(needs=TUN)
def test_a_reload_may_still_add_an_interface_and_a_low_port(bench):
    relay = f'next = "{HOST}:9"\n'
    node = bench.node(config=bench.write("bncd.toml", relay))
    bench.start(node)
    assert rights(node.process) == (
        least_rights() | Capability.DAC_OVERRIDE | Capability.NET_ADMIN | Capability.NET_BIND_SERVICE
    )
    bench.write("bncd.toml", relay + 'tun = "bncd0"\ntun_address = "10.9.0.1/24"\napp_listen = 53')
    assert node.reload()
    assert "10.9.0.1/24" in output("ip address show bncd0")


@needs_root
@pytest.mark.parametrize(
    "prefix", [[], ["setpriv", "--bounding-set=-dac_read_search"]], ids=["sudo", "docker"]
)
@pytest.mark.slow
def test_root_still_reads_a_users_key_and_fills_their_inbox(bench, prefix):
    inbox = bench.folder / "inbox"
    inbox.mkdir(0o700)
    for path in (bench.key, inbox):
        os.chown(path, USER, USER)
    destination = bench.node(receive_dir=inbox)
    relay = bench.node(next=destination.address)
    relay.prefix = destination.prefix = prefix
    bench.start(relay, destination)
    assert relay.reload()
    file = bench.write("file", "theirs")
    os.chown(file, USER, USER)
    assert bncd("send", file, "--next", relay.address, "--key-file", bench.key).returncode == 0
    assert (inbox / "file").read_text() == "theirs"


@pytest.mark.parametrize("command", ["run", "send"])
def test_a_crash_dumps_no_core(bench, command):
    peer, file = bench.app(), bench.write("file", "")
    own = [file] if command == "send" else [f"--listen={HOST}:{free_port()}", "--metrics=off"]
    line = [sys.executable, "-m", "bncd", command, *own, "--key-file", bench.key, "--next", peer.address]
    allowing_cores = ["sh", "-c", 'ulimit -c "$(ulimit -Hc)"; exec "$@"', "sh"]
    process = subprocess.Popen([*allowing_cores, *line], cwd=bench.folder)
    bench.callback(process.kill)
    assert peer.receive()
    assert re.search(r"Max core file size +0 +0 ", Path(f"/proc/{process.pid}/limits").read_text())
    if os.geteuid() == 0:
        assert rights(process) == least_rights()
    process.send_signal(signal.SIGABRT)
    ending = eventually(lambda: os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT))
    assert ending.si_code == os.CLD_KILLED
    process.wait()


def test_a_crash_handler_gets_no_core_either():
    script = (
        "import ctypes, bncd.daemon.privileges as privileges; privileges.forbid_core_dumps(); "
        "PR_GET_DUMPABLE = 3; print(ctypes.CDLL(None).prctl(PR_GET_DUMPABLE))"
    )
    assert subprocess.check_output([sys.executable, "-c", script]) == b"0\n"
