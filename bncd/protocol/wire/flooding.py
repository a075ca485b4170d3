"""The frames by which neighbours keep their maps alike. They go only to a peer whose features have MAPS."""

from __future__ import annotations

import struct
from collections.abc import Mapping

from bncd.protocol.wire.frames import MalformedError, frame, unpack_fields
from bncd.protocol.wire.records import MAX_RECORD_BYTES
from bncd.protocol.wire.statements import MAX_CERTIFICATE_BYTES

RECORD, INDEX, REQUEST = MAP_FRAMES = range(14, 17)

MAX_SIGNED_BYTES = MAX_RECORD_BYTES + MAX_CERTIFICATE_BYTES + 256  # a record, and what says whose it is

_REQUEST = struct.Struct("!8s?")
_EDITION = struct.Struct("!8sI")  # of a record: the member's node id, and the record's number


def pack_record(node: bytes, number: int, packed: bytes) -> bytes:
    return frame(RECORD, _EDITION.pack(node, number) + packed)


def pack_mention(node: bytes, number: int) -> bytes:
    """A RECORD frame with no record only says that its sender holds one."""
    return pack_record(node, number, b"")


def unpack_record(body: bytes) -> tuple[bytes, int, bytes]:
    """Returns the node id, the number, and the record still packed."""
    node, number = unpack_fields(_EDITION, body)
    if len(body) > _EDITION.size + MAX_SIGNED_BYTES:
        raise MalformedError("a record is too long")
    return node, number, body[_EDITION.size :]


def pack_request(node: bytes, *, has_certificate: bool) -> bytes:
    return frame(REQUEST, _REQUEST.pack(node, has_certificate))


def unpack_request(body: bytes) -> tuple[bytes, bool]:
    node, has_certificate = unpack_fields(_REQUEST, body)
    return node, has_certificate


def pack_index(numbers: Mapping[bytes, int]) -> bytes:
    return frame(INDEX, b"".join([_EDITION.pack(*edition) for edition in numbers.items()]))


def unpack_index(body: bytes) -> dict[bytes, int]:
    if len(body) % _EDITION.size:
        raise MalformedError("an index ends within an entry")
    return dict(_EDITION.iter_unpack(body))
