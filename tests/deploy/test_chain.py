"""Real nodes in network namespaces."""

import os
import re
import signal
import subprocess
import time
from pathlib import Path

import pytest

from tests.deploy.support import DEPLOY, NEEDS_NAMESPACES, PATH, TOOLS, needs, run

CHAIN = DEPLOY / "netns-chain.sh"

pytestmark = NEEDS_NAMESPACES


@pytest.mark.slow
def test_data_arrives_and_the_estimates_match_the_links():
    run(TOOLS / "check-namespaces.sh")


@needs("curl", "prometheus", "promtool")
@pytest.mark.slow
def test_prometheus_answers_every_panel():
    run(TOOLS / "check-dashboard.sh")


def members(namespace):
    for link in Path("/proc").glob("[0-9]*/ns/pid"):
        try:
            if str(link.readlink()) == namespace:
                yield link
        except OSError:
            continue


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_nothing_outlives_the_script(ending):
    command = [CHAIN, "--hops", "1", "sh", "-c", "readlink /proc/self/ns/pid; sleep 300"]
    with subprocess.Popen(
        command, env=os.environ | {"PATH": PATH}, stdout=subprocess.PIPE, text=True
    ) as chain:
        try:
            namespace = next(line.strip() for line in chain.stdout if line.startswith("pid:"))
            assert len(list(members(namespace))) > 4
        finally:
            chain.send_signal(ending)
    deadline = time.monotonic() + 30
    while any(members(namespace)):
        assert time.monotonic() < deadline
        time.sleep(0.1)


OWN_TRAFFIC = """
import socket, subprocess
receiver, sender = socket.socket(type=socket.SOCK_DGRAM), socket.socket(type=socket.SOCK_DGRAM)
receiver.bind(("127.0.0.1", 6000))
receiver.settimeout(30)
subprocess.run(["set-link", "1", "loss=5%,burst=2", "rate", "1mbit"], check=True)
assert subprocess.run(["set-link", "1", ""]).returncode == 2
sender.sendto(b"mine", ("source", 5000))
assert receiver.recv(2000) == b"mine"
"""


@pytest.mark.slow
def test_a_user_brings_traffic_and_keeps_the_logs(tmp_path):
    command = [CHAIN, "--logs", tmp_path / "logs", "--hops", "1", "python3", "-c", OWN_TRAFFIC]
    assert "channel is empty" in run(*command, APP_TARGET="127.0.0.1:6000", BNCD_LATENCY="20s")
    assert "127.0.0.1:6000" in (tmp_path / "logs/destination.log").read_text()


@pytest.mark.slow
def test_a_node_that_cannot_start_says_why():
    assert "fast" in run(CHAIN, "--hops", "1", "true", status=2, RATE="fast")


@pytest.mark.parametrize(
    ("channel", "complaint"),
    [
        # Each is refused in netem's words, or in those of the fallback on a kernel without it.
        ("loss 150%", r'Illegal "loss percent"|not 1\.5 \(150%\)'),
        ("loss gemodel", "Command line is not complete|one to four percentages"),
        ("lose 5%", """What is "lose"|not 'lose'"""),
        ("loss 5% rate quick", "'quick' is not a link's rate"),
    ],
)
@pytest.mark.many_cases
def test_a_bad_channel_stops_the_chain_at_its_link(channel, complaint):
    result = subprocess.run(
        [CHAIN, "echo", "started"],
        env=os.environ | {"PATH": PATH, "LINK2": channel},
        capture_output=True,
        text=True,
    )
    assert result.returncode != 0
    assert re.search(complaint, result.stderr)
    assert re.findall(r"link to [\d.]+|started", result.stdout) == ["link to 10.242.1.3"]


@needs("ping")
@pytest.mark.parametrize(("loss", "resolved"), [("0%", True), ("100%", False)])
def test_a_link_loses_arp_too(loss, resolved):
    script = f"""
        mount -t tmpfs test /run
        ip netns add far
        ip link add near up type veth peer name far netns far
        ip address add 10.242.1.2/29 dev near
        ip -netns far address add 10.242.1.3/29 dev far
        ip -netns far link set far up
        {DEPLOY}/lab/shape-link 10.242.1.3 loss {loss}
        ping -c 1 -W 1 10.242.1.3 || true
        ip neighbour
    """
    shown = run("unshare", "--map-root-user", "--net", "--mount", "sh", "-ec", script)
    assert ("lladdr" in shown) == resolved
