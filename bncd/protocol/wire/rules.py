"""The rules that a mesh's owner signs, and what a destination says when they make it refuse something."""

from __future__ import annotations

import struct
from collections.abc import Iterable
from enum import IntEnum
from ipaddress import ip_address, ip_interface
from typing import NamedTuple

from bncd.protocol.config import IpAddress, IpNetwork
from bncd.protocol.wire.frames import MalformedError, Reader, counted
from bncd.protocol.wire.statements import Certificate, pack_addresses, read_addresses

VERSION = 1
ANY = "*"  # in place of a name
MAX_LISTED, MAX_RULES_BYTES = 255, 16 * 1024  # the first limits the rules, and each of their lists

_REFUSAL = struct.Struct("!IIB")
_AN_ADDRESS = 0xFF


class Service(IntEnum):
    """What a member has, besides the networks that it offers."""

    HOST = 0  # its own addresses
    APPS = 1  # the targets of its tunnels
    INBOX = 2
    STATUS = 3  # and its metrics


Target = Service | IpAddress


class Rule(NamedTuple):
    senders: tuple[str, ...]  # groups and members, as are the next
    receivers: tuple[str, ...]
    tunnels: tuple[str, ...]
    services: tuple[Service, ...]
    networks: tuple[IpNetwork, ...]

    def allows(self, sender: Certificate, receiver: Certificate, tunnel: str, target: Target) -> bool:
        """Whether it lets this pass. No network covers the receiver's own addresses: those are its `HOST`."""
        if any(address.ip == target for address in receiver.addresses):
            target = Service.HOST
        if isinstance(target, Service):
            is_covered = target in self.services
        else:
            is_covered = any(target in network for network in self.networks)
        return (
            is_covered
            and _lists(self.tunnels, tunnel)
            and _lists(self.senders, sender.name, *sender.groups)
            and _lists(self.receivers, receiver.name, *receiver.groups)
        )


def pack_rules(rules: list[Rule]) -> bytes:
    packed = bytes([VERSION, len(rules)])
    for senders, receivers, tunnels, services, networks in rules:
        packed += b"".join(map(_pack_names, (senders, receivers, tunnels))) + counted(bytes(services))
        packed += pack_addresses(ip_interface(str(network)) for network in networks)
    return packed


def unpack_rules(body: bytes) -> list[Rule]:
    """A service that this release does not know is left out, since nothing can ask for it here."""
    reader, rules = Reader(body), []
    if reader.byte() != VERSION:
        raise MalformedError("the rules are of a later release")
    for _ in range(reader.byte()):
        senders, receivers, tunnels = (tuple(reader.name() for _ in range(reader.byte())) for _ in range(3))
        services = tuple(Service(each) for each in reader.counted() if each < len(Service))
        networks = tuple(each.network for each in read_addresses(reader))
        rules.append(Rule(senders, receivers, tunnels, services, networks))
    return rules


class Refusal(NamedTuple):
    messages: int  # of this stream, in all; it wraps
    rules: int  # their number
    target: Target  # of the latest

    def describe(self, sender: str, receiver: str) -> str:
        if isinstance(self.target, Service):
            what = "application" if self.target is Service.APPS else self.target.name.lower()
            place = f"the {what} of {receiver}"
        else:
            place = f"{self.target} at {receiver}"
        return f"the mesh's rules (number {self.rules}) do not let {sender} reach {place}"

    def pack(self) -> bytes:
        counts = self.messages & 0xFFFF_FFFF, self.rules
        if isinstance(self.target, Service):
            return _REFUSAL.pack(*counts, self.target)
        return _REFUSAL.pack(*counts, _AN_ADDRESS) + counted(self.target.packed)

    @classmethod
    def unpack(cls, content: bytes) -> Refusal:
        reader = Reader(content)
        messages, rules, kind = reader.fields(_REFUSAL)
        try:
            return cls(
                messages, rules, ip_address(reader.counted()) if kind == _AN_ADDRESS else Service(kind)
            )
        except ValueError:
            raise MalformedError("a refusal names nothing that is known here") from None


def _lists(listed: tuple[str, ...], *names: str) -> bool:
    return any(name in listed for name in (ANY, *names))


def _pack_names(names: Iterable[str]) -> bytes:
    entries = [counted(name.encode()) for name in names]
    return bytes([len(entries)]) + b"".join(entries)
