"""The processes of one node: starting them, watching them, and making sure that they end."""

from __future__ import annotations

import ctypes
import os
import random
import signal
import socket
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from bncd.lab.launching import last_words, plain_environment
from bncd.lab.live.emulator import LOOPBACK

PR_SET_PDEATHSIG = 1
# Below Linux's ephemeral ports, so that no other socket is handed one between our test and the node's bind.
PORTS = range(12000, 32000)


class ChainError(RuntimeError):
    """A node did not start, or did not last."""


class NodeProcesses(ExitStack):
    def __init__(self, name: str, commands: Sequence[Sequence[str]], folder: Path) -> None:
        super().__init__()
        self.name = name
        self._commands = commands
        self._log = folder / f"{name}.log"
        self._processes: list[subprocess.Popen[bytes]] = []

    def start(self) -> None:
        log = self.enter_context(self._log.open("wb"))
        for command in self._commands:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=plain_environment(),
                preexec_fn=die_with_parent,
            )
            self.enter_context(process)
            self.callback(process.kill)
            self._processes.append(process)

    def check_alive(self) -> None:
        for process in self._processes:
            if process.poll() is not None:
                cause = last_words(self._log)
                raise ChainError(f"the {self.name} ended with status {process.returncode}: {cause}")

    def pin(self, cores: set[int]) -> None:
        for process in self._processes:
            for thread in Path(f"/proc/{process.pid}/task").iterdir():
                os.sched_setaffinity(int(thread.name), cores)

    def cpu_seconds(self) -> float:
        ticks = 0
        for stat in self._read_proc("stat"):
            user, system = stat.rpartition(")")[2].split()[11:13]
            ticks += int(user) + int(system)
        return ticks / os.sysconf("SC_CLK_TCK")

    def waiting_seconds(self) -> float:
        return max(waiting_seconds(process.pid) for process in self._processes)

    def peak_memory_bytes(self) -> int:
        lines = (line for status in self._read_proc("status") for line in status.splitlines())
        return sum(int(line.split()[1]) * 1024 for line in lines if line.startswith("VmHWM:"))

    def _read_proc(self, name: str) -> list[str]:
        return [Path(f"/proc/{process.pid}/{name}").read_text() for process in self._processes]


def waiting_seconds(pid: int) -> float:
    """How long its main thread has had work to do and no core to do it on."""
    try:
        _running, nanoseconds, _turns = Path(f"/proc/{pid}/schedstat").read_text().split()
    except FileNotFoundError:  # not every kernel keeps count
        return 0.0
    return int(nanoseconds) / 1e9


def die_with_parent() -> None:
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


def unused_ports() -> Iterator[int]:
    """Ports that are free on loopback for both UDP and TCP, each once."""
    for port in random.sample(PORTS, len(PORTS)):
        if _can_bind(port, socket.SOCK_DGRAM) and _can_bind(port, socket.SOCK_STREAM):
            yield port
    raise ChainError("no port is free on loopback")


def _can_bind(port: int, kind: socket.SocketKind) -> bool:
    with socket.socket(socket.AF_INET, kind) as probe:
        try:
            probe.bind((LOOPBACK, port))
        except OSError:
            return False
    return True
