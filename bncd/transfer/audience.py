"""Chooses the members that the pieces go to. One that needs none is left out, so its links carry none."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

# Each change costs every member that stays a handshake for the new key, so none is left out sooner than this.
STEADY_SECONDS_EACH = 0.25


class Audience:
    def __init__(self, most: int) -> None:
        self.members: tuple[str, ...] = ()
        self._most = most
        self._steady_until = -math.inf
        self._has_begun = False

    def expect(self, name: str) -> None:
        """Opens the way to a member before the first piece, which then finds it measured."""
        if not self._has_begun:
            self.members = (*self.members, name)[: self._most]

    def gather(self, lacking: Sequence[str], awaiting: Collection[str], now: float) -> bool:
        """Takes those who lack the next piece, and keeps those who await an earlier one.

        Returns False, and changes nothing, if there is no place for the first of those who lack it.
        """
        is_steady = now < self._steady_until
        staying = [name for name in self.members if is_steady or name in awaiting or name in lacking]
        members = (*staying, *(name for name in lacking if name not in staying))[: self._most]
        if lacking[0] not in members:
            return False
        if members != self.members:
            self.members, self._steady_until = members, now + STEADY_SECONDS_EACH * len(members)
        self._has_begun = True
        return True
