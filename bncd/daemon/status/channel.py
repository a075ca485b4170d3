"""Says who uses a radio channel."""

from __future__ import annotations

from collections import defaultdict

from bncd.daemon.status import words
from bncd.protocol.status import AirUser, ChannelUse

MEMBERS_NAMED = 3
MOST_OF_IT = 0.65  # of the air in use; clearly more than either of two like hops that carry the same


def air_by_member(use: ChannelUse) -> dict[str, float]:
    """The heaviest first. The shares are estimates, so they are scaled down where they exceed the whole."""
    shares, whole = defaultdict[str, float](float), max(sum(user.air for user in use.users), 1.0)
    for user in use.users:
        shares[user.member] += user.air / whole
    return {name: air for name, air in sorted(shares.items(), key=lambda pair: -pair[1]) if air}


def main_user(use: ChannelUse) -> AirUser | None:
    """The one link that takes most of the air in use, if any does."""
    total = sum(user.air for user in use.users)
    return use.users[0] if total and use.users[0].air > MOST_OF_IT * total else None


def describe(use: ChannelUse) -> str:
    """A clause, with no capital and no full stop."""
    shares, main = air_by_member(use), main_user(use)
    if not shares:
        return "the radio channel is free"
    parts: list[str] = []
    for name, air in list(shares.items())[:MEMBERS_NAMED]:
        share = words.percent(air)
        parts.append(f"{name} {share}" if parts else f"{name} takes {share} of the air")
        if main and main.member == name:
            parts[-1] += f" (to {main.to}, over a link of {words.rough_rate(main.rate)})"
    if len(shares) > MEMBERS_NAMED:
        parts.append(f"{words.counted(len(shares) - MEMBERS_NAMED, 'other member')} the rest")
    return f"the radio channel {'is full' if use.is_full else 'has room'}: {', '.join(parts)}"
