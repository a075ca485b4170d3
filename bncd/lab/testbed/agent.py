"""Does one node's part of an experiment, from inside that node's namespace or container."""

from __future__ import annotations

import json
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import Any

from bncd.lab.kernel.conditions import Conditions
from bncd.lab.kernel.shaping import LinkEnd, has_netem, takes_seed
from bncd.lab.machine import LabError, Machine
from bncd.lab.testbed import streams
from bncd.lab.testbed.experiment import Moment, Order
from bncd.lab.testbed.folder import POLL_SECONDS, Folder, subnets
from bncd.lab.testbed.readiness import awaited

# Then a path that is broken on purpose gets its traffic too.
PATH_PATIENCE_SECONDS = 20
PATIENCE_SECONDS = 10  # for a node to end


class _StoppedError(Exception):
    """The conductor has ended the experiment."""


def run_agent(folder: Folder, node: str) -> None:
    """However it ends, it leaves a note that says so."""
    try:
        report = _Agent(folder, node).run()
    except Exception as error:
        folder.post(f"{node}.done", failure=str(error) or repr(error))
        if not isinstance(error, LabError):
            raise
    else:
        folder.post(f"{node}.done", **report)


class _Agent:
    def __init__(self, folder: Folder, node: str) -> None:
        self._folder, self._node, self._experiment = folder, node, folder.experiment()
        self._ways = dict(self._experiment.ways)
        self._host = Machine(node, folder.path, {"config": folder.settings(node)}, folder.log(node))
        self._host.keep_state_under(folder.work)
        self._shell = Machine(node, folder.path, log_path=folder.log(f"{node}.commands"))
        self._ends = {
            other: LinkEnd.towards(self._host, self._experiment.address(other, node, subnets()))
            for other in self._experiment.neighbours(node)
        }
        self._flags: list[str] = []
        if self._experiment.mesh == "discover":
            devices = dict.fromkeys(end.device for end in self._ends.values())
            self._flags += ["--discover", ",".join(devices)]
        self._changes: list[tuple[float, float]] = []  # when each was due, and when it was done
        self._unheard: list[str] = []

    def run(self) -> dict[str, Any]:
        traffic, node, stop = self._experiment.traffic, self._node, Event()
        sinks = {each.name: streams.Sink(each) for each in traffic if node in each.destinations}
        sending, receiving = {}, {}
        with ThreadPoolExecutor(len(traffic) + 1) as threads:
            try:
                start = self._get_ready()
                for each in traffic:
                    record = self._folder.record(each.name, node)
                    if node == each.source:
                        sending[each.name] = threads.submit(streams.send, each, start, record, stop)
                    elif each.name in sinks:
                        receiving[each.name] = threads.submit(sinks[each.name].receive, start, record, stop)
                self._follow_moments(start)
            except _StoppedError:
                self._save_status()
            finally:
                stop.set()
                self._end_processes()
        return {
            "has_netem": has_netem(self._host),
            "takes_seed": takes_seed(self._host),
            "unheard": self._unheard,
            "changes": self._changes,
            "lags": {name: future.result() for name, future in sending.items()},
            "faults": {name: future.result() for name, future in receiving.items()},
        }

    def _get_ready(self) -> float:
        """Returns the moment at which the experiment starts."""
        for other in self._ends:
            self._shape(other)
        self._host.start(*self._flags)
        self._wait(lambda: self._status() is not None)
        self._folder.post(f"{self._node}.up")
        self._wait(lambda: self._have_all_posted("up"))
        self._wait(lambda: not self._awaited(), until=time.monotonic() + PATH_PATIENCE_SECONDS)
        self._unheard = self._awaited()
        self._folder.post(f"{self._node}.ready")
        while (start := self._folder.note("start")) is None:
            self._wait(until=time.monotonic() + POLL_SECONDS)
        return float(start["monotonic"])

    def _awaited(self) -> list[str]:
        status = self._status()
        return awaited(self._experiment, self._node, status) if status else [self._node]

    def _follow_moments(self, start: float) -> None:
        for moment in self._experiment.moments:
            self._wait(until=start + moment.seconds)
            if self._carry_out(moment):
                self._changes.append((moment.seconds, time.monotonic() - start))
        self._wait()

    def _carry_out(self, moment: Moment) -> bool:
        """Whether the moment had anything for this node."""
        self._ways |= moment.ways
        changed = {end for way in moment.ways if self._node in way for end in way} - {self._node}
        for other in changed:
            self._shape(other)
        if order := moment.orders.get(self._node):
            self._obey(order)
        return bool(changed or order)

    def _shape(self, other: str) -> None:
        """Wi-Fi is left to the conductor."""
        leaving, arriving = self._ways[self._node, other], self._ways[other, self._node]
        if isinstance(leaving, Conditions) and isinstance(arriving, Conditions):
            self._ends[other].change(leaving, arriving)

    def _obey(self, order: Order) -> None:
        if order.action == "run":
            self._shell.spawn("sh", "-xc", order.command)
            return
        self._host.kill()
        if order.action == "start":
            self._host.start(*self._flags)

    def _wait(self, is_done: Callable[[], bool] = lambda: False, until: float = float("inf")) -> None:
        while not is_done() and (left := until - time.monotonic()) > 0:
            if self._folder.note("stop") is not None:
                raise _StoppedError
            if (daemon := self._host.process) and daemon.poll() is not None:
                raise LabError(f"bncd ended with status {daemon.returncode}: {self._host.last_words}")
            time.sleep(min(left, POLL_SECONDS))

    def _status(self) -> dict[str, Any] | None:
        try:
            return self._host.status
        except OSError:
            return None

    def _save_status(self) -> None:
        if status := self._status():
            self._folder.status(self._node).write_text(json.dumps(status, indent=2) + "\n")
        # A node that ended sooner would show as down in the others' status.
        self._folder.post(f"{self._node}.saved")
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not self._have_all_posted("saved", "done") and time.monotonic() < deadline:
            time.sleep(POLL_SECONDS)

    def _have_all_posted(self, *kinds: str) -> bool:
        """Whether each node has left a note of one of these kinds."""
        return all(
            any(self._folder.note(f"{node}.{kind}") is not None for kind in kinds)
            for node in self._experiment.nodes
        )

    def _end_processes(self) -> None:
        processes = [*self._shell.processes, *self._host.processes]
        for process in processes:
            process.terminate()
        for process in processes:
            try:
                process.wait(PATIENCE_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()
