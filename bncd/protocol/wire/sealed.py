"""What the two ends of a sealed stream tell each other, in place of a plain probe and a plain answer."""

from __future__ import annotations

import struct
from enum import IntEnum
from typing import NamedTuple

from bncd.protocol.config import KEY_BYTES
from bncd.protocol.wire.frames import MalformedError, Reader, counted

ROW_OVERHEAD = 16 + 1  # Poly1305's tag, and the epoch
EPOCHS = 255  # they count from 1, so that a row does not end in a zero, which would be taken for padding
ADDRESSEE_BYTES = 4

ROW, PROBE, ANSWER = range(3)
nonce = struct.Struct("!IQ").pack  # takes one of those, and a number
AGE = struct.Struct("!I")  # in an initiation: the ms for which its sender knows what it has delivered

_PROBE = struct.Struct("!BIB")
_HANDOVER = struct.Struct(f"!B{ADDRESSEE_BYTES}sH")
_ANSWER = struct.Struct("!IH")
_GRANT = struct.Struct("!QQ?BB")


def epoch_after(epoch: int) -> int:
    return epoch % EPOCHS + 1


class KeyGrant(NamedTuple):
    """A stream's keys, and the first row and probe that their receiver cannot have taken before."""

    first_row: int
    first_probe: int
    is_shared: bool  # with other destinations, which could forge rows too
    first_epoch: int
    keys: tuple[bytes, ...]  # of consecutive epochs; the last has yet to be used

    def pack(self) -> bytes:
        head = _GRANT.pack(self.first_row, self.first_probe, self.is_shared, self.first_epoch, len(self.keys))
        return head + b"".join(self.keys)

    @classmethod
    def read(cls, reader: Reader) -> KeyGrant:
        first_row, first_probe, is_shared, first_epoch, count = reader.fields(_GRANT)
        if max(first_row, first_probe) >> 62 or not first_epoch or not count:
            raise MalformedError("a grant is out of range")
        keys = tuple(reader.take(KEY_BYTES) for _ in range(count))
        return cls(first_row, first_probe, is_shared, first_epoch, keys)


class Credential(NamedTuple):
    """Who one end of a handshake says that it is."""

    name: str
    certificate: bytes = b""  # only if it is not on the map

    def pack(self) -> bytes:
        return counted(self.name.encode()) + self.certificate

    @classmethod
    def read(cls, reader: Reader) -> Credential:
        return cls(reader.name(may_be_empty=True), reader.rest())


class Via(IntEnum):
    HANDSHAKE = 0  # for the initiation that begins with the addressee
    SESSION = 1  # for the node whose public key does
    ONE_WAY = 2
    MISMATCH = 3  # holds no grant: the initiation is under no tunnel key of the source's


class Handover(NamedTuple):
    """A sealed grant."""

    via: int
    addressee: bytes
    body: bytes = b""


class SealedProbe(NamedTuple):
    epoch: int
    number: int  # its low 32 bits are sent, as are an answer's
    handovers: list[Handover]
    sealed: bytes

    def pack(self) -> bytes:
        head = _PROBE.pack(self.epoch, self.number & 0xFFFF_FFFF, len(self.handovers))
        handovers = [_HANDOVER.pack(via, to, len(body)) + body for via, to, body in self.handovers]
        return b"".join([head, *handovers, self.sealed])

    @classmethod
    def unpack(cls, content: bytes) -> SealedProbe:
        reader, handovers = Reader(content), []
        epoch, number, count = reader.fields(_PROBE)
        for _ in range(count):
            via, addressee, size = reader.fields(_HANDOVER)
            handovers.append(Handover(via, addressee, reader.take(size)))
        return cls(epoch, number, handovers, reader.rest())


class SealedAnswer(NamedTuple):
    number: int
    initiation: bytes  # while its sender lacks a key
    sealed: bytes  # an acknowledgement, once it has had a grant

    def pack(self) -> bytes:
        return _ANSWER.pack(self.number & 0xFFFF_FFFF, len(self.initiation)) + self.initiation + self.sealed

    @classmethod
    def unpack(cls, content: bytes) -> SealedAnswer:
        reader = Reader(content)
        number, size = reader.fields(_ANSWER)
        return cls(number, reader.take(size), reader.rest())
