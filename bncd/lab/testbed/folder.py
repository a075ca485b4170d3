"""An experiment's folder: what it leaves, and until it ends, where its processes meet."""

from __future__ import annotations

import json
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.keys import new_key
from bncd.daemon.settings.loading import load_node
from bncd.daemon.settings.setup import NO_ROLE, Setup
from bncd.lab.kernel.namespaces import DEFAULT_SUBNETS
from bncd.lab.testbed.experiment import Experiment
from bncd.lab.testbed.node_settings import settings_file
from bncd.lab.testbed.reading import read_experiment

POLL_SECONDS = 0.1


def subnets() -> str:
    return os.environ.get("SUBNETS") or DEFAULT_SUBNETS


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.work = self.path / ".running"

    @classmethod
    def check(cls, file: Path) -> Experiment:
        """Reads the file, and the settings that each node would get. Raises SettingsError."""
        experiment = read_experiment(file)
        with tempfile.TemporaryDirectory() as scratch:
            trial = cls(Path(scratch))
            trial._write_settings(experiment)
            for node in experiment.nodes:
                try:
                    trial.setup(node)
                except SettingsError as error:
                    cause = str(error).removeprefix(f"{trial.settings(node)}: ")
                    if cause == NO_ROLE:
                        raise SettingsError(f"{file}: no traffic crosses {node}, so it has no role") from None
                    raise SettingsError(f"{file}: in the settings of {node}: {cause}") from None
        return experiment

    def prepare(self, file: Path) -> Experiment:
        """Leaves nothing behind if the file has a fault. Raises SettingsError."""
        experiment = self.check(file)
        self._write_settings(experiment)
        shutil.copyfile(file, self.path / "experiment.toml")
        return experiment

    def experiment(self) -> Experiment:
        return read_experiment(self.path / "experiment.toml")

    def settings(self, node: str) -> Path:
        return self.path / "settings" / f"{node}.toml"

    def setup(self, node: str) -> Setup:
        return load_node({"config": self.settings(node)}, environment={})

    def log(self, name: str) -> Path:
        return self.path / "logs" / f"{name}.log"

    def status(self, node: str) -> Path:
        return self.path / "status" / f"{node}.json"

    def record(self, traffic: str, node: str) -> Path:
        """Of what the node sent or received."""
        return self.work / f"{traffic}.{node}.record"

    def post(self, name: str, **content: object) -> None:
        """Leaves a note for the other processes, who never see a part of it."""
        draft = self.work / f"{name}.draft"
        draft.write_text(json.dumps(content))
        draft.replace(self.work / f"{name}.json")

    def note(self, name: str) -> dict[str, Any] | None:
        try:
            content: dict[str, Any] = json.loads((self.work / f"{name}.json").read_text())
        except FileNotFoundError:
            return None
        return content

    def tidy(self) -> None:
        shutil.rmtree(self.work, ignore_errors=True)

    def _write_settings(self, experiment: Experiment) -> None:
        for name in "settings", "logs", "status":
            (self.path / name).mkdir(parents=True)
        self.work.mkdir(mode=0o700)
        key = self.work / "key"
        key.touch(mode=0o600)
        key.write_text(new_key() + "\n")
        for node in experiment.nodes:
            text = settings_file(experiment, node, f"../{key.relative_to(self.path)}", subnets())
            self.settings(node).write_text(text, encoding="utf-8")
