"""Places to run programs in: this machine, or a network namespace that needs no privilege."""

import functools
import os
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack

ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("BNCD_")}
ENVIRONMENT["PATH"] += ":/usr/sbin:/sbin"
UNSHARE = ["unshare", "--map-root-user", "--net", "--mount"]
HAND_OVER_A_SOCKET = """
import socket
endpoint = socket.socket(type=socket.SOCK_DGRAM)
socket.send_fds(socket.socket(fileno=0), [b"."], [endpoint.fileno()])
"""


@functools.cache
def obstacle(*programs, script="ip tuntap add dev probe mode tun"):
    """Why a namespace cannot be used here with these programs and this script; None if it can."""
    for program in ("unshare", "nsenter", "ip", *programs):
        if not shutil.which(program, path=ENVIRONMENT["PATH"]):
            return f"needs the program {program}"
    if subprocess.run([*UNSHARE, "sh", "-ec", script], capture_output=True, env=ENVIRONMENT).returncode:
        return f"needs the right to make user namespaces, and to run there: {script}"
    return None


class Host(ExitStack):
    """This machine. What is started on a host ends with it."""

    prefix = ()

    def start(self, *command, **options):
        options = {"stdin": subprocess.DEVNULL, "text": True} | options
        process = subprocess.Popen([*self.prefix, *map(str, command)], env=ENVIRONMENT, **options)
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def run(self, *command, timeout=120, **options):
        process = self.start(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options)
        output = process.communicate(timeout=timeout)
        return subprocess.CompletedProcess(command, process.returncode, *output)

    def output(self, *command, **options):
        result = self.run(*command, **options)
        if result.returncode:
            raise RuntimeError(f"{' '.join(map(str, command))}: {result.stdout}{result.stderr}")
        return result.stdout

    def udp_socket(self):
        return socket.socket(type=socket.SOCK_DGRAM)


class Namespace(Host):
    """It has loopback alone. Traffic gets in and out through sockets that this process holds there."""

    def __init__(self):
        super().__init__()
        script = "ip link set lo up; echo ready; exec cat"
        holder = self.start(*UNSHARE, "sh", "-ec", script, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        if not holder.stdout.readline():
            raise RuntimeError(obstacle())
        entry = ["--user", "--net", "--mount", "--preserve-credentials", "--wd"]
        self.prefix = ["nsenter", f"--target={holder.pid}", *entry]

    def udp_socket(self):
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self.output(sys.executable, "-Sc", HAND_OVER_A_SOCKET, stdin=theirs)
            _, (descriptor,), _, _ = socket.recv_fds(ours, 1, 1)
        return socket.socket(fileno=descriptor)
