"""Hosts in namespaces, joined by links that have no addresses but the kernel's link-local ones."""

from tests.daemon.harness import eventually
from tests.daemon.namespaces import sh


class Hosts:
    """The test reaches each host's HTTP by a link of its own. A host's interface to `b` is `to-b`."""

    NEEDS = "mount -t tmpfs test /run; ip netns add far; ip link add type veth"

    def __init__(self, bench, names):
        self._bench, self._names = bench, list(names)
        sh("mount -t tmpfs test /run")
        for number, name in enumerate(names):
            sh(f"ip netns add {name}", f"ip -n {name} link set lo up")
            self.run(name, "sysctl -qw net.ipv6.conf.default.accept_dad=0")
            sh(f"ip link add test{number} up type veth peer name test netns {name}")
            sh(f"ip address add 10.99.{number}.1/24 dev test{number}")
            sh(f"ip -n {name} address add 10.99.{number}.2/24 dev test", f"ip -n {name} link set test up")

    def run(self, name, *commands):
        sh(*(f"ip netns exec {name} {command}" for command in commands))

    def join(self, one, other):
        sh(f"ip -n {one} link add to-{other} up type veth peer name to-{one} netns {other}")
        sh(f"ip -n {other} link set to-{one} up")

    def member(self, host, **flags):
        """Not started yet."""
        node = self._bench.node(**{"name": host, "listen": None} | flags)
        node.prefix, node.host = ["ip", "netns", "exec", host], f"10.99.{self._names.index(host)}.2"
        node.flags["metrics"] = f":{node.http_port}"
        return node


def routes(node):
    return {member["name"]: member["route"] for member in node.status["mesh"]["members"]}


def await_members(nodes, names):
    for node in nodes:
        eventually(lambda node=node: routes(node).keys() == set(names), f"the members {names}")
