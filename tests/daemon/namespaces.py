"""Runs a test again inside namespaces that end with it."""

import functools
import os
import subprocess
import sys

import pytest

INSIDE = "TEST_IS_INSIDE_NAMESPACES"
UNSHARE = [
    "unshare",
    "--map-root-user",
    "--net",
    "--mount",
    "--pid",
    "--fork",
    "--kill-child",
    "--mount-proc",
]
ENVIRONMENT = os.environ | {"PATH": os.environ["PATH"] + ":/usr/sbin:/sbin", INSIDE: "1"}


def sh(*commands):
    for command in commands:
        subprocess.run(command.split(), check=True, env=ENVIRONMENT)


@functools.cache
def is_possible(script):
    probe = ["sh", "-c", '"$@"', "sh", *UNSHARE, "sh", "-ec", script]
    return subprocess.run(probe, capture_output=True, env=ENVIRONMENT).returncode == 0


def isolated(needs="true"):
    def decorate(test):
        @functools.wraps(test)
        def run(**arguments):
            if INSIDE in os.environ:
                sh("ip link set lo up")
                test(**arguments)
                return
            if not is_possible("ip link set lo up"):
                pytest.skip("needs iproute2, and the right to make user and network namespaces")
            if not is_possible(needs):
                pytest.skip(f"needs a kernel that can do this: {needs}")
            name = os.environ["PYTEST_CURRENT_TEST"].removesuffix(" (call)").partition("::")[2]
            scratch = f"--basetemp={arguments['bench'].folder / 'inside'}"
            command = [
                sys.executable,
                "-m",
                "pytest",
                "-q",
                "-pno:cacheprovider",
                scratch,
                f"{test.__code__.co_filename}::{name}",
            ]
            environment = ENVIRONMENT | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
            inner = subprocess.run(
                [*UNSHARE, *command], env=environment, capture_output=True, text=True, timeout=120
            )
            assert inner.returncode == 0, inner.stdout + inner.stderr

        return run

    return decorate


class FarHost:
    """A second namespace. The test reaches it by a link of its own, which no fault touches."""

    NEEDS = "mount -t tmpfs test /run; ip netns add far; ip link add type veth"

    def __init__(self):
        sh("mount -t tmpfs test /run", "ip netns add far", "ip -n far link set lo up")
        self.join("test", 99)

    def join(self, name, number):
        """By a link that is 10.NUMBER.0.1 here and 10.NUMBER.0.2 there."""
        sh(f"ip link add {name} up type veth peer name {name} netns far", f"ip -n far link set {name} up")
        sh(f"ip address add 10.{number}.0.1/24 dev {name}")
        sh(f"ip -n far address add 10.{number}.0.2/24 dev {name}")

    def chain(self, bench, address):
        """A source here, and a destination there that it calls at `address`. Not started yet."""
        path, (source, destination) = bench.chain()
        path.server = bench.app("10.99.0.1")
        source.flags |= {"listen": ":4256", "next": address}
        destination.prefix, destination.host = ["ip", "netns", "exec", "far"], "10.99.0.2"
        destination.flags |= {
            "listen": ":4256",
            "metrics": f"0.0.0.0:{destination.http_port}",
            "app_target": path.server.address,
        }
        return path, (source, destination)


def output(command):
    return subprocess.run(command.split(), check=True, env=ENVIRONMENT, capture_output=True, text=True).stdout


def replace_file(bench, path, text):
    """For this mount namespace alone. Returns the file that stands in."""
    stand_in = bench.write(path.replace("/", "_"), text)
    sh(f"mount --bind {stand_in} {path}")
    return stand_in
