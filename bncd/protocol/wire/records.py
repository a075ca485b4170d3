"""A member's record: what it tells the whole mesh of itself."""

from __future__ import annotations

import math
import struct
from collections.abc import Mapping
from ipaddress import ip_address, ip_network
from types import MappingProxyType
from typing import NamedTuple

from bncd.protocol.config import SETTINGS_DIGEST_BYTES, Build, Ending, IpAddress, Prefix, Priority
from bncd.protocol.status import LinkState, MappedLink
from bncd.protocol.wire.frames import MalformedError, Reader, counted
from bncd.protocol.wire.statements import Author

MAX_CLAIM_BYTES, MAX_LINKS = 6400, 255  # the first is all of a record but its links, lost ones included
UNSETTLED = 255  # the rank of a claim that is new

_LINK = struct.Struct("!8sBHBHBBBB")
_LOST = struct.Struct("!8sH")
_YIELDS, _HAS_LOST = 0x01, 0x02  # of a record's flags
_TAKES_FILES = 0x80  # of a tunnel's count of offers
_SILENT, _MEASURED, _METERED, _PRIORITY_SHIFT = 0x01, 0x04, 0x08, 4  # of a link's
_RATE_STEPS = 1024  # to each doubling
_UNMEASURED = 0xFF  # in place of a recent loss
_DELAY_UNIT, _SILENCE_UNIT = 1e-4, 0.1  # seconds

MAX_RECORD_BYTES = MAX_CLAIM_BYTES + MAX_LINKS * _LINK.size

Claim = str | tuple[str, Prefix]  # a name, or a tunnel with an address or an offered network


def is_exclusive(claim: Claim) -> bool:
    """Several members may lead to one network, but only one can have a name or an address."""
    return isinstance(claim, str) or isinstance(claim[1], IpAddress)


class Record(NamedTuple):
    name: str
    tunnels: dict[str, Ending]  # that end at the member
    links: dict[bytes, MappedLink]  # by the neighbour's node id
    yields: bool = False  # it is new, and so the first to be left out of a mesh that is full
    ranks: bytes = b""  # of its claims, in their order; any that are missing are unsettled
    author: Author = Author()  # which `mesh/signing.py` packs around the rest
    build: Build = Build()
    # The neighbours that it has just given up, and the seconds since it heard each.
    lost: Mapping[bytes, float] = MappingProxyType({})

    @property
    def claims(self) -> list[Claim]:
        endings = self.tunnels.items()
        return [self.name, *((tunnel, prefix) for tunnel, ending in endings for prefix in ending.prefixes)]

    def rank(self, place: int) -> int:
        return self.ranks[place] if place < len(self.ranks) else UNSETTLED

    def pack(self) -> bytes:
        tunnels = [counted(name.encode()) + _pack_ending(ending) for name, ending in self.tunnels.items()]
        links = [_pack_link(node, link) for node, link in self.links.items()]
        flags = bytes([self.yields * _YIELDS | bool(self.lost) * _HAS_LOST])
        ranks = bytes(map(self.rank, range(len(self.claims))))
        lost = _list([_pack_lost(*each) for each in self.lost.items()]) if self.lost else b""
        build = self.build.settings + counted(self.build.release.encode()) if self.build.release else b""
        return flags + counted(self.name.encode()) + _list(tunnels) + _list(links) + ranks + lost + build

    @classmethod
    def unpack(cls, body: bytes) -> Record:
        reader = Reader(body)
        flags, name = reader.byte(), reader.name()
        tunnels = {reader.name(): _read_ending(reader) for _ in range(reader.byte())}
        links = dict(_read_link(reader) for _ in range(reader.byte()))
        record = cls(name, tunnels, links, bool(flags & _YIELDS))
        ranks = reader.take(len(record.claims))
        lost = dict(_read_lost(reader) for _ in range(reader.byte() if flags & _HAS_LOST else 0))
        return record._replace(ranks=ranks, lost=lost, build=_read_build(reader.rest()))


def _list(items: list[bytes], flags: int = 0) -> bytes:
    return bytes([len(items) | flags]) + b"".join(items)


def _pack_ending(ending: Ending) -> bytes:
    addresses = [counted(address.packed) for address in ending.addresses]
    offers = [counted(offer.network_address.packed) + bytes([offer.prefixlen]) for offer in ending.offers]
    return _list(addresses) + _list(offers, ending.takes_files * _TAKES_FILES)


def _pack_link(node: bytes, link: MappedLink) -> bytes:
    flags = link.state | link.is_measured * _MEASURED | link.is_metered * _METERED
    rate = round(math.log2(max(link.rate, 1)) * _RATE_STEPS)
    loss, fading, air = (min(round(share * 256), 0xFF) for share in (link.loss, link.fading, link.air))
    delay = min(round(link.delay / _DELAY_UNIT), 0xFFFF)
    shown = link.recent_loss_in
    recent = _UNMEASURED if shown is None else min(round(shown * 256), _UNMEASURED - 1)
    return _LINK.pack(
        node, flags | link.priority << _PRIORITY_SHIFT, rate, loss, delay, fading, link.radio, air, recent
    )


def _pack_lost(node: bytes, silence: float) -> bytes:
    return _LOST.pack(node, min(round(silence / _SILENCE_UNIT), 0xFFFF))


def _read_lost(reader: Reader) -> tuple[bytes, float]:
    node, silence = reader.fields(_LOST)
    return node, silence * _SILENCE_UNIT


def _read_build(rest: bytes) -> Build:
    if not rest:
        return Build()
    reader = Reader(rest)
    return Build(settings=reader.take(SETTINGS_DIGEST_BYTES), release=reader.name())


def _read_ending(reader: Reader) -> Ending:
    try:
        addresses = tuple(ip_address(reader.counted()) for _ in range(reader.byte()))
        takes_files, count = divmod(reader.byte(), _TAKES_FILES)
        offers = tuple(ip_network((reader.counted(), reader.byte())) for _ in range(count))
    except ValueError as error:
        raise MalformedError(str(error)) from None
    return Ending(addresses, offers, bool(takes_files))


def _read_link(reader: Reader) -> tuple[bytes, MappedLink]:
    node, flags, rate, loss, delay, fading, radio, air, recent = reader.fields(_LINK)
    figures = 2 ** (rate / _RATE_STEPS), loss / 256, delay * _DELAY_UNIT
    marks = bool(flags & _MEASURED), bool(flags & _METERED)
    use = radio, air / 256, Priority(min(flags >> _PRIORITY_SHIFT, Priority.BULK))
    recent_loss_in = None if recent == _UNMEASURED else recent / 256
    return node, MappedLink(LinkState(flags & _SILENT), *figures, *marks, fading / 256, *use, recent_loss_in)
