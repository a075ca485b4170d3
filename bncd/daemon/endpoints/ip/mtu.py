"""An interface's MTU that fits the path."""

from __future__ import annotations

# TCP's window grows in packets, and repair lengthens the round trip, so large ones fill the path far sooner.
MTUS = (1500, 3000, 6000, 12_000, 24_000)
TOLERANCE = 1.5  # so that the MTU does not follow the jitter of an estimate


def fitting_mtu(present: int, easy_bytes: float) -> int:
    """The MTU for a path on which a message of `easy_bytes` holds up no other for long."""
    fitting = max((mtu for mtu in MTUS if mtu <= easy_bytes), default=MTUS[0])
    return present if fitting < present <= TOLERANCE * easy_bytes else fitting
