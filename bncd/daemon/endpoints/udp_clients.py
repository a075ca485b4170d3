"""What both ends of a UDP tunnel agree on. A message is the kind, a client's number, and the datagram."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

from bncd.daemon.endpoints.port import Port
from bncd.protocol.lane import Lane

HEADER_BYTES = 3
CLIENT_NUMBERS = 1 << 16
MAX_CLIENTS = 8192  # of one tunnel; half of it holds 500 new clients a second for 8 s each
EVICTED_TOGETHER = 256  # so that a stream of one-datagram clients does not search the table for each
STEADY_TURNS = 3  # a resolver asks for A and AAAA from one port, and has then done
IDLE_SECONDS = 300.0  # what RFC 4787 recommends for a NAT's mapping
REST_SECONDS = 30.0  # as long as Linux's own NAT waits for the answer to a lone datagram

Key = TypeVar("Key")


@dataclass(slots=True, kw_only=True)
class Client:
    active_at: float = 0.0  # when it last sent or was answered
    turns: int = 0  # how often it has sent


class Resting:
    """The ports or numbers of forgotten clients. A new client that took one would get their late answers."""

    def __init__(self) -> None:
        self._until: dict[object, float] = {}

    def __len__(self) -> int:
        return len(self._until)

    def add(self, name: object, used_at: float) -> None:
        self._until[name] = used_at + REST_SECONDS

    def holds(self, name: object, now: float) -> bool:
        return self._until.get(name, now) > now

    def tidy(self, now: float) -> None:
        self._until = {name: until for name, until in self._until.items() if until > now}


def lane_of(header: bytes) -> Lane:
    return Lane(int.from_bytes(header))


def evict(clients: Mapping[Key, Client], port: Port, now: float, cause: str) -> list[Key]:
    """Choose clients to forget, and count them: the idlest, but no steady one while most are not steady."""
    passing = [key for key, client in clients.items() if client.turns < STEADY_TURNS]
    candidates = passing if 2 * len(passing) > len(clients) else clients
    count = min(EVICTED_TOGETHER, 1 + len(clients) // 16)
    chosen = sorted(candidates, key=lambda key: clients[key].active_at)[:count]
    port.evictions += len(chosen)
    if chosen:
        idle_seconds = now - clients[chosen[-1]].active_at
        text = (
            f"{cause}, so a client that is idle for {idle_seconds:.0f} s is forgotten early; "
            "have the application keep its sockets"
        )
        port.warn("evicted", text, now)
    return chosen
