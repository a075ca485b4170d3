"""The rules of a mesh hold for connections that the nodes carry, as they do for packets."""

import errno

import pytest

from bncd.lab.machine import BNCD
from tests.daemon.tcp.support import assert_reset, exchange, held

RULES = '[[allow]]\nfrom = "office"\nto = "camera"\n'


@pytest.mark.slow
def test_a_rule_lets_one_member_connect_to_another_and_not_the_reverse(site, sockets):
    office, camera = hosts = site.host("office"), site.host("camera")
    farm, addresses = site.folder / "farm", {office: "10.9.0.1", camera: "10.9.0.2"}
    office.output(*BNCD, "mesh", "init", farm, "--network=10.9.0.0/24")
    for host, other in (hosts, hosts[::-1]):
        host.output(*BNCD, "mesh", "invite", farm, host.name, "--out=own.key")
        host.flags["key_file"] = "own.key"
        ports = f"--tcp-listen=2000 --to={other.name} --tcp-target=localhost:2001"
        host.node(f"--peer={other.name}.local --tun=bncd0 --tcp=split {ports}")
    office.reaches(addresses[camera])
    servers = {host: sockets.listen(host, "0.0.0.0", 2001) for host in hosts}
    earlier = sockets.connect(camera, servers[office], ("127.0.0.1", 2000))

    (office.folder / "rules.toml").write_text(RULES)
    office.output(*BNCD, "mesh", "rules", farm, "rules.toml", "--via=127.0.0.1")
    earlier[0].sendall(b"too late")
    assert_reset(earlier[1]), assert_reset(earlier[0])

    for address in ((addresses[camera], 2001), ("127.0.0.1", 2000)):
        exchange(*sockets.connect(office, servers[camera], address), size=10_000)
    assert held(camera) == 2

    split, forwarded = (sockets.new(camera, "127.0.0.1") for _ in range(2))
    assert split.connect_ex((addresses[office], 2001)) == errno.EHOSTUNREACH
    forwarded.connect(("127.0.0.1", 2000))
    assert_reset(forwarded)
    camera.logs("has failed: the mesh's rules do not allow it")
    assert held(office) == 2
