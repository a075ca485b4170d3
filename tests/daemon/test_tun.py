"""Real programs in two namespaces, joined by an IP tunnel over 4 lossy hops."""

import json
import random
import signal
import sys
import time

import pytest

from bncd.daemon.settings.keys import new_key
from bncd.lab.machine import wait_until
from tests.daemon.harness import check_logs
from tests.daemon.namespaces import skip_without
from tools.endpoints.rig import (
    FAR_IPV4,
    FAR_IPV6,
    INTERFACE,
    NEAR_IPV4,
    NEAR_IPV6,
    Rig,
    wait_for_ping,
    wait_for_port,
)

NO_RIGHTS = ["setpriv", "--bounding-set=-net_admin"]
TUN = [f"--tun={INTERFACE}", f"--tun-address={FAR_IPV4}/30"]


@pytest.fixture(scope="module", autouse=True)
def _programs():
    skip_without("ping", "curl", "iperf3", "setpriv")


@pytest.fixture(scope="module")
def tunnel():
    with Rig("mild", mbit=4, isolated=True) as rig:
        rig.start_ip_tunnel("--latency=5s")  # so that a busy machine loses nothing
        yield rig
        check_logs(rig)


@pytest.fixture
def rig():
    with Rig(None, hops=1, isolated=True) as rig:
        yield rig


@pytest.mark.parametrize("address", [FAR_IPV4, FAR_IPV6, NEAR_IPV4, NEAR_IPV6])
def test_full_size_pings_cross_both_ways(tunnel, address):
    host = tunnel.near if address in (FAR_IPV4, FAR_IPV6) else tunnel.far
    size = 1452 if ":" in address else 1472
    said = host.output("ping", "-c20", "-i0.02", "-w20", "-Mdo", "-s", size, address)
    assert all(f"icmp_seq={number} " in said for number in range(1, 21))


def test_curl_fetches_a_page_over_ipv6(tunnel):
    page = random.Random(1).randbytes(100_000).hex()
    (tunnel.folder / "page").write_text(page)
    tunnel.far.spawn(sys.executable, "-m", "http.server", 8000, "--bind", FAR_IPV6, "-d", tunnel.folder)
    wait_for_port(tunnel.far, 8000)
    assert tunnel.near.output("curl", "--noproxy", "*", "-f", f"http://[{FAR_IPV6}]:8000/page") == page


def iperf3(tunnel, port, *flags):
    tunnel.far.spawn("iperf3", "--server", "--one-off", "--port", port, "--logfile", "/dev/null")
    wait_for_port(tunnel.far, port)
    return json.loads(tunnel.near.output("iperf3", "--client", FAR_IPV4, "--port", port, "--json", *flags))


def test_iperf3_over_tcp(tunnel):
    assert iperf3(tunnel, 5201, "--reverse", "--bytes", "256K")["end"]["sum_received"]["bytes"] >= 256 * 1024


def test_iperf3_over_udp_loses_nothing(tunnel):
    received = iperf3(tunnel, 5202, "--udp", "--bitrate", "500K", "--time", 2)["end"]["sum_received"]
    assert received["bytes"] > 0
    assert received["lost_packets"] == 0


@pytest.mark.slow
def test_ip_crosses_a_relay_under_a_tunnel_key():
    with Rig("mild", hops=2, mbit=4, isolated=True) as rig:
        key = rig.folder / "tunnel-key"
        key.touch(mode=0o600)
        key.write_text(new_key())
        rig.start_ip_tunnel(f"--tunnel-key-file={key}", "--tunnel-challenge=require", "--latency=5s")
        assert "icmp_seq=3 " in rig.near.output("ping", "-c3", "-i0.02", "-w20", "-Mdo", "-s1452", FAR_IPV6)


@pytest.mark.parametrize(("latency", "answered"), [("1s", False), ("20s", True)])
@pytest.mark.slow
def test_a_packet_that_waited_through_a_pause_goes_on_only_within_the_latency(latency, answered):
    with Rig("clean", hops=1, isolated=True) as rig:
        rig.flags += ["--latency", latency]
        node = rig.start_node(0, f"--tun={INTERFACE}", f"--tun-address={NEAR_IPV4}/30")
        rig.start_node(1, *TUN)
        wait_for_ping(rig.near, FAR_IPV4)
        node.send_signal(signal.SIGSTOP)
        ping = rig.near.spawn("ping", "-c1", "-W20" if answered else "-W2.5", FAR_IPV4)
        time.sleep(1.5)
        node.send_signal(signal.SIGCONT)
        assert (ping.wait(30) == 0) == answered


def mtu_of(host):
    return json.loads(host.output("ip", "-json", "link", "show", INTERFACE))[0]["mtu"]


@pytest.mark.slow
def test_the_mtu_follows_the_narrowest_hop_unless_the_user_sets_it():
    with Rig("clean", hops=2, isolated=True) as rig:
        rig.start_node(0, f"--tun={INTERFACE}", f"--tun-address={NEAR_IPV4}/30")
        rig.start_node(2, *TUN)
        wait_until(lambda: rig.logs().count("listening") == 2, "the start")
        assert mtu_of(rig.near) == mtu_of(rig.far) == 24_000
        rig.far.output("ip", "link", "set", INTERFACE, "mtu", 5000)

        rig.start_node(1, "--rate=200kbit")
        wait_for_ping(rig.near, FAR_IPV4)
        wait_until(lambda: mtu_of(rig.near) == 1500, "a smaller MTU")
        rig.near.output("ping", "-c3", "-w20", FAR_IPV4)
        assert mtu_of(rig.far) == 5000


def test_a_node_without_the_right_says_what_it_needs(rig):
    rig.far.prefix += NO_RIGHTS
    assert rig.start_node(1, *TUN).wait(30) == 1
    assert "CAP_NET_ADMIN" in rig.logs()


@pytest.mark.slow
def test_a_prepared_interface_needs_no_right(rig):
    rig.far.output("ip", "tuntap", "add", "dev", INTERFACE, "mode", "tun", "user", 0)
    rig.far.output("ip", "address", "add", f"{FAR_IPV4}/30", "dev", INTERFACE)
    rig.far.output("ip", "link", "set", INTERFACE, "up")
    rig.far.prefix += NO_RIGHTS
    node = rig.start_node(1, *TUN)
    wait_until(lambda: "listening" in rig.logs() or node.poll(), "the start")
    assert "LOWER_UP" in rig.far.output("ip", "link", "show", INTERFACE), rig.logs()
