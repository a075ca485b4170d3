from collections.abc import Sequence

_Channel = tuple[float, float, float, float]
_Dispersion = tuple[bool, int]

def plan(
    ranks: Sequence[int],
    packets: int,
    channel: _Channel,
    sent: Sequence[int] | None,
    iterations: int,
    tune: bool,
    dispersion: _Dispersion,
    /,
) -> tuple[list[int], list[int], float]: ...
def allocate(ranks: Sequence[int], packets: int, channel: _Channel, depth: float, /) -> list[int]: ...
def interleave(counts: Sequence[int], /) -> list[int]: ...
def fine_tune(sequence: Sequence[int], dispersion: _Dispersion, /) -> list[int]: ...
def efficiency(sequence: Sequence[int], dispersion: _Dispersion, /) -> float: ...
def arrival_tails(channel: _Channel, depth: float, max_packets: int, max_rank: int, /) -> bytearray: ...
