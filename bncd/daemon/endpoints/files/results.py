"""What has become of each file, once its transfer has ended."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from bncd.daemon.endpoints.files.parcels import Parcel
from bncd.daemon.endpoints.files.source import SourceFile
from bncd.transfer.listing import spans_of
from bncd.transfer.messages import REFUSALS, State
from bncd.transfer.names import printable
from bncd.transfer.recipient import Outgoing


class Destination(NamedTuple):
    """The node that has answered."""

    host: str
    hops: int | None


class Result(NamedTuple):
    recipient: str
    file: SourceFile
    error: str | None = None
    digest: bytes = b""
    resumed: int = 0  # bytes that the destination had already
    destination: Destination | None = None  # unless nothing was heard of the file
    is_taken: bool = False  # the error is that something else has its name


def results_of(recipient: str, parcel: Parcel, outgoing: Outgoing, hops: int | None) -> Iterator[Result]:
    """For a transfer that has its verdict, or has all left by a one-way path."""
    host, refusals = outgoing.receipt
    destination = None if outgoing.verdict is None else Destination(printable(host), hops)
    states, digests = dict(refusals), parcel.file_digests or [outgoing.digest or b""]
    for place, (file, span) in enumerate(zip(parcel.files, spans_of(parcel.listing), strict=True)):
        state = states.get(place, outgoing.verdict or State.STORED)
        if error := REFUSALS.get(state):
            yield Result(recipient, file, error, destination=destination, is_taken=state == State.EXISTS)
        else:
            resumed = sum(end - start for start, end in outgoing.ever_sent.gaps(span))
            yield Result(recipient, file, None, digests[place], resumed, destination)
