"""A hub, its clients and their routes, with real nodes in namespaces."""

import subprocess

import pytest
from click.testing import CliRunner

from bncd.cli import group
from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.loading import load_node
from bncd.lab.machine import wait_until
from tools.endpoints import recipes

LAPTOP = 'tun = "bncd0"\ntun_address = "10.9.0.8/24, fd09::8/64"\nnext = "hub.local"\n'


@pytest.fixture(scope="module")
def site(module_site):
    """The shed has a printer behind it. Only a default route leads to the server behind the hub."""
    site = module_site
    hub, shed, laptop = map(site.host, ("hub", "shed", "laptop"))
    site.device("printer", shed, 7), site.device("server", hub, 1)
    for host in (hub, shed):
        host.sh("sysctl -q net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1")
    laptop.sh("sysctl -q net.ipv4.conf.all.rp_filter=1")
    (laptop.folder / "bncd.toml").write_text(LAPTOP + 'route = ["0.0.0.0/0", "::/0"]')
    tun = "--latency=5s --tun=bncd0 --tun-address=10.9.0.{0}/24,fd09::{0}/64"
    hub.node(tun.format(1) + " --route=192.168.7.0/24,fd01:7::/64")
    shed.node(tun.format(7) + " --offer=192.168.7.0/24,fd01:7::/64 --next=hub.local")
    laptop.node("--config=bncd.toml --latency=5s")
    return site


def reload(site, settings):
    laptop = site.hosts["laptop"]
    (laptop.folder / "bncd.toml").write_text(settings)
    return laptop.reload()


def test_a_hub_speaks_first_and_serves_its_clients_at_once(site):
    hub = site.hosts["hub"]
    addresses = ["10.9.0.7", "10.9.0.8", "fd09::7", "fd09::8", "192.168.7.2", "fd01:7::2"]
    for address in addresses:
        hub.reaches(address)
    pings = [
        hub.spawn("ping", "-c30", "-i0.01", "-w20", address, stdout=subprocess.PIPE) for address in addresses
    ]
    for ping in pings:
        said, _ = ping.communicate()
        assert all(f"icmp_seq={number} " in said for number in range(1, 31))


@pytest.mark.parametrize("address", ["10.9.0.99", "fd09::99"])
def test_an_address_that_no_client_has_gets_an_error(site, address):
    hub = site.hosts["hub"]
    wait_until(lambda: "nreachable" in hub.run("ping", "-c1", "-W0.5", address).stdout, "an ICMP error")


def test_everything_goes_through_the_tunnel_also_once_the_interface_was_removed_or_down(site):
    laptop = site.hosts["laptop"]
    for fault in ("true", "ip link delete bncd0", "ip link set bncd0 down; ip link set bncd0 up"):
        laptop.sh(fault)
        for address in ("192.168.1.2", "fd01:1::2", "192.168.7.2"):
            laptop.reaches(address)
    assert laptop.log.count("was removed, and has been made again") == 1
    assert "fwmark:0x10a0" in laptop.sh("ss -Huane sport = :4256")


def test_a_reload_moves_routes_and_a_socket_onto_a_new_address_and_a_failed_one_keeps_them(site):
    laptop = site.hosts["laptop"]
    laptop.sh("ip route add 172.16.0.0/16 via 10.200.3.1")
    assert not reload(site, LAPTOP + 'route = "0.0.0.0/0, 172.16.0.0/16"\nfwmark = 7')
    assert "has that route already" in laptop.log
    assert not reload(site, LAPTOP + 'route = "0.0.0.0/0"\nfwmark = 7\napp_listen = "10.1.1.1:1"')
    assert "fwmark 0x10a0" in laptop.sh("ip rule")
    assert "fwmark 0x7" not in laptop.sh("ip rule")
    laptop.reaches("192.168.1.2")

    moved = LAPTOP.replace("0.8/", "0.9/") + 'route = "192.168.1.0/24"\napp_listen = "10.9.0.9:5000"'
    assert reload(site, moved)
    laptop.reaches("192.168.1.2")
    assert "32700" not in laptop.sh("ip rule; ip -6 rule")


def test_a_default_route_that_swallows_the_links_is_named(site):
    laptop = site.hosts["laptop"]
    assert reload(site, LAPTOP)
    laptop.sh("ip route add 0.0.0.0/1 dev bncd0")
    laptop.logs(f"own packets for {site.hosts['hub'].ipv4} into bncd0")
    assert laptop.status["tunnels"][0]["dropped"]["own_packet"] > 0
    laptop.sh("ip route delete 0.0.0.0/1 dev bncd0")
    laptop.reaches("10.9.0.1")


@pytest.mark.slow
def test_a_default_route_moves_to_another_interface_and_goes_with_the_node(site):
    laptop = site.hosts["laptop"]
    assert reload(site, LAPTOP + 'route = "0.0.0.0/0, ::/0"')
    assert reload(site, LAPTOP.replace("bncd0", "bncd1") + 'route = "0.0.0.0/0, ::/0"')
    wait_until(lambda: laptop.sh("ip rule; ip -6 rule").count("lookup 4256") == 2, "the rules")
    assert "bncd1" in laptop.sh("ip route get 192.168.1.2")
    laptop.process.terminate()
    assert laptop.process.wait(30) == 0
    assert "3270" not in laptop.sh("ip rule; ip -6 rule")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"route": "192.168.1.7/24"}, "write 192.168.1.0/24 or 192.168.1.7"),
        ({"offer": "lan"}, "is not a network"),
        ({"route": [f"10.{number}.0.0/16" for number in range(65)]}, "the limit is 64"),
        ({"fwmark": "0x100000000"}, "32 bits"),
        ({"fwmark": "off", "route": "::/0"}, "beside a default route"),
    ],
)
def test_routes_that_cannot_work_are_refused(flags, cause):
    with pytest.raises(SettingsError, match=cause):
        load_node({"insecure": True, "tun": "bncd0", **flags}, {})


def test_each_node_of_the_recipes_has_valid_settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    site = [line for _, line in recipes.commands("A whole site") if line.startswith("bncd mesh")]
    for line in ["bncd keygen key", *site]:
        assert CliRunner().invoke(group, line.split()[1:]).exit_code == 0
    headings = [line[4:] for line in recipes.RECIPES_PAGE.read_text().splitlines() if line.startswith("### ")]
    lines = [line for heading in headings for _, line in recipes.commands(heading) if "bncd run" in line]
    assert len(lines) > len(headings) == len(recipes.RECIPES)
    for line in lines:
        words = line.partition("bncd run")[2].removesuffix("&").split()
        flags = {
            flag[2:].replace("-", "_"): value for flag, value in zip(words[::2], words[1::2], strict=True)
        }
        assert load_node(flags, {}).warnings == ()
