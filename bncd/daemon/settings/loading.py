"""Gathers the settings from all their sources, and turns them into what a node is to do."""

from __future__ import annotations

import difflib
import os
from collections.abc import Mapping
from dataclasses import replace

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.schema import Settings
from bncd.daemon.settings.setup import Setup, node_setup, sender_setup
from bncd.daemon.settings.sources import VARIABLE_PREFIX, Flags, sources, variable_of
from bncd.daemon.settings.stated import Stated


def load_node(flags: Flags, environment: Mapping[str, str] = os.environ) -> Setup:
    """What `bncd run` is to do. Raises SettingsError."""
    return node_setup(_gather(flags, environment))


def load_sender(flags: Flags, environment: Mapping[str, str] = os.environ) -> Setup:
    """What `bncd send` is to do. It may share a daemon's settings. Raises SettingsError."""
    return sender_setup(_gather(flags, environment))


def load_embedded(keywords: Flags, *, has_program: bool) -> Setup:
    """What a `bncd.Node` is to do: no variable counts, and HTTP is off by default. Raises SettingsError."""
    for key in keywords.keys() - {*Settings.declared(), "config"}:
        is_table = key in Settings.model_fields
        cause = "belongs in the file that config names" if is_table else Settings.explain_unknown(key)
        raise SettingsError(f"{key}: {cause}")
    stated = Stated()
    for source in sources((), keywords, {}, spell_flag=str):
        stated.add(source)
    setup = node_setup(stated, has_program=has_program)
    return setup if setup.metrics_named else replace(setup, metrics=None)


def _gather(flags: Flags, environment: Mapping[str, str]) -> Stated:
    stated = Stated()
    for source in sources(Settings.declared(), flags, environment):
        stated.add(source)
    for warning in _misspelt_variables(environment):
        stated.warn(warning)
    return stated


def _misspelt_variables(environment: Mapping[str, str]) -> list[str]:
    """Only a warning, since others set such variables too: Kubernetes does for a service named bncd."""
    known = [*Settings.declared(), "config"]
    warnings = []
    for variable in environment:
        key = variable.removeprefix(VARIABLE_PREFIX).lower()
        unknown = variable.startswith(VARIABLE_PREFIX) and variable not in map(variable_of, known)
        if unknown and (close := difflib.get_close_matches(key, known, cutoff=0.75)):
            warnings.append(f"{variable} is ignored; did you mean {variable_of(close[0])}?")
    return warnings
