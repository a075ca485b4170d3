"""Figures as the verdicts and the commands spell them."""

from __future__ import annotations

from bncd.daemon.settings.summary import bit_rate


def duration(seconds: float) -> str:
    for unit, scale in (("d", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * scale:
            return f"{int(seconds / scale)} {unit}"
    return f"{int(seconds)} s"


def ago(seconds: float, *, is_rough: bool) -> str:
    return f"{'about ' * is_rough}{duration(seconds)} ago"


def delay(seconds: float) -> str:
    if seconds >= 1:
        return f"{round(seconds, 1):g} s"
    return f"{seconds * 1000:.{0 if seconds >= 0.01 else 1}f} ms"


def rough_rate(bytes_per_second: float) -> str:
    return bit_rate(float(f"{bytes_per_second * 8:.2g}") / 8)


def percent(share: float) -> str:
    return f"{share:.{0 if share >= 0.095 else 1}%}"


def joined(clauses: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(clauses[:-1]), *clauses[-1:]]))


def counted(count: float, noun: str) -> str:
    count = round(count, 0 if count >= 10 else 1)
    return f"{count:,g} {noun}{'' if count == 1 else 's'}"
