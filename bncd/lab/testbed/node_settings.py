"""Writes each node's settings file for an experiment, as one would for a real node."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator

from bncd.daemon.settings.values import Address
from bncd.lab.testbed.experiment import Experiment, Settings, Traffic


def settings_file(experiment: Experiment, node: str, key_file: str, subnets: str) -> str:
    tunnels = {each.name: role | each.settings for each in experiment.traffic if (role := _role(each, node))}
    peers = experiment.neighbours(node)
    settings: Settings = {"key_file": key_file}
    if experiment.mesh != "off":
        settings["name"] = node
    if experiment.mesh == "peer":
        settings["peer"] = peers
    if experiment.mesh == "discover":
        # The interfaces are a flag, since a container's are named only when it starts.
        peers = [peer for peer in peers if any(peer in role.get("next", ()) for role in tunnels.values())]
    settings["peers"] = {peer: {"address": experiment.address(peer, node, subnets)} for peer in peers}
    settings["tunnels"] = tunnels
    return "\n".join(_toml(_merged(settings, experiment.settings[node]))) + "\n"


def _role(traffic: Traffic, node: str) -> Settings:
    role: Settings = {}
    if node == traffic.source:
        role["app_listen"] = str(Address(*traffic.entrance))
        if not traffic.next:
            role["to"] = traffic.destinations
    if node in traffic.destinations:
        role["app_target"] = str(Address(*traffic.sink))
    if node in traffic.next:
        role["next"] = traffic.next[node]
    return role


def _merged(labs: Settings, users: Settings) -> Settings:
    merged = labs | users
    for key in labs.keys() & users.keys():
        if isinstance(labs[key], dict) and isinstance(users[key], dict):
            merged[key] = _merged(labs[key], users[key])
    return merged


def _toml(table: Settings, path: tuple[str, ...] = ()) -> Iterator[str]:
    """JSON spells strings, numbers, switches and lists as TOML does."""
    plain = {key: value for key, value in table.items() if not isinstance(value, dict)}
    if path and plain:
        yield f"\n[{'.'.join(map(_key, path))}]"
    for key, value in plain.items():
        yield f"{_key(key)} = {json.dumps(value, ensure_ascii=False, default=str)}"
    for key, value in table.items():
        if key not in plain:
            yield from _toml(value, (*path, key))


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name, ensure_ascii=False)
