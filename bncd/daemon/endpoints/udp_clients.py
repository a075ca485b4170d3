"""What both ends of a UDP tunnel agree on. A message is the kind, a client's number, and the datagram."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol, TypeVar

HEADER_BYTES = 3
CLIENT_NUMBERS = 1 << 16
MAX_CLIENTS = 1024  # of one tunnel; new ones take the place of those that have been idle longest
IDLE_SECONDS = 300.0  # what RFC 4787 recommends for a NAT's mapping

Key = TypeVar("Key")


class Client(Protocol):
    active_at: float


def idlest(clients: Mapping[Key, Client]) -> list[Key]:
    """Several at once, so that a stream of one-datagram clients does not search the table for each."""
    return sorted(clients, key=lambda key: clients[key].active_at)[: MAX_CLIENTS // 16]
