"""Works out a long answer in short turns, between which the packet loop gets the thread.

An answer is JSON's dicts and lists, in which a function may stand for a part that is yet to be worked out.
"""

from __future__ import annotations

import asyncio
import json
from dataclasses import replace
from itertools import count
from typing import Any

from bncd.daemon.io.clock import clock
from bncd.protocol.node import Node
from bncd.protocol.status import LinkStatus, NodeStatus, TunnelStatus

SUBJECTS_PER_TURN = 6  # links, and as many tunnels

_encode = json.JSONEncoder(separators=(",", ":")).encode


async def status_in_turns(node: Node) -> NodeStatus:
    """The tables may change between two turns. A subject may then be missed once, but never comes twice."""
    links: dict[str, LinkStatus] = {}
    tunnels: dict[str, TunnelStatus] = {}
    for start in count(0, SUBJECTS_PER_TURN):
        status = node.status(clock(), slice(start, start + SUBJECTS_PER_TURN))
        links |= {link.peer: link for link in status.links}
        tunnels |= {tunnel.name: tunnel for tunnel in status.tunnels}
        if max(len(status.links), len(status.tunnels)) < SUBJECTS_PER_TURN:
            break
        await asyncio.sleep(0)
    return replace(status, links=list(links.values()), tunnels=list(tunnels.values()))


async def gather(answer: Any) -> Any:
    if callable(answer):
        await asyncio.sleep(0)
        return answer()
    if isinstance(answer, dict):
        return {key: await gather(part) for key, part in answer.items()}
    if isinstance(answer, list):
        return [await gather(part) for part in answer]
    return answer


async def to_json(answer: Any) -> str:
    if isinstance(answer, dict):
        return "{" + ",".join([f"{_encode(key)}:{await to_json(part)}" for key, part in answer.items()]) + "}"
    if isinstance(answer, list):
        return "[" + ",".join([await to_json(part) for part in answer]) + "]"
    return _encode(await gather(answer))
