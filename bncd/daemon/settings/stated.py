"""What the user has stated, and where, so that an error can name a setting as it was given."""

from __future__ import annotations

from collections.abc import Container
from pathlib import Path
from typing import Any

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.schema import DEFAULT_TUNNEL, Settings
from bncd.daemon.settings.sources import Source


class Stated:
    """The valid values from all sources, the later over the earlier. Adding one raises SettingsError."""

    def __init__(self) -> None:
        self.values: dict[str, Any] = {}
        self.origins: dict[str, str] = {}  # how the user spelt each key
        self.overrides: set[str] = set()  # the keys that come from flags or variables
        self.warnings: list[str] = []
        self.file: Path | None = None

    def add(self, source: Source) -> None:
        folder = source.file.parent if source.file else Path()
        layer = Settings.read(source.raw, lambda keys: source.spell(".".join(keys)), folder).stated()
        if layer.get("insecure") and "key_file" in layer:
            raise SettingsError(f"{source.spell('insecure')}: cannot go with a key file; choose one")
        if "key_file" in layer:
            self.values.pop("insecure", None)
        self.values |= layer
        self.origins |= {key: source.spell(key) for key in layer}
        if source.file:
            self.file = source.file
        else:
            self.overrides |= set(layer)

    def warn(self, text: str) -> None:
        self.warnings.append(text)

    def settings(self) -> Settings:
        return Settings(**self.among(Settings.declared()))

    def section(self, name: str) -> dict[str, dict[str, Any]]:
        """What each table of `peers` or `tunnels` states."""
        return {key: table.stated() for key, table in self.values.get(name, {}).items()}

    def among(self, keys: Container[str]) -> dict[str, Any]:
        return {key: value for key, value in self.values.items() if key in keys}

    def spell(self, tunnel: str, key: str) -> str:
        """A tunnel's setting, named as the user gave it."""
        at_top = key in self.origins and tunnel == self.values.get("tunnel", DEFAULT_TUNNEL)
        return self.origins[key] if at_top else f"{self.file}: tunnels.{tunnel}.{key}"
