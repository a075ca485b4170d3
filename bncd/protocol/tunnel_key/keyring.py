"""A tunnel's keys at one node, and what the node remembers of the streams that it has opened with them."""

from __future__ import annotations

MAX_SPENT = 4096  # streams


class Keyring:
    def __init__(self, tunnel: str, keys: tuple[bytes, ...], now: float) -> None:
        self.tunnel = tunnel
        self.keys = keys  # the first seals, and any opens; with none, nothing is sealed
        self.remembers_since = now  # what was sealed earlier may have been delivered, and forgotten
        self._spent: dict[
            bytes, tuple[int, float]
        ] = {}  # by salt: a stream's first unused counter, and its end

    def use(self, keys: tuple[bytes, ...]) -> None:
        self.keys = keys

    def first_unspent(self, salt: bytes) -> int:
        return self._spent[salt][0] if salt in self._spent else 0

    def spend(self, salt: bytes, first_unspent: int, now: float) -> None:
        self._spent.pop(salt, None)
        self._spent[salt] = first_unspent, now
        if len(self._spent) > MAX_SPENT:
            _, self.remembers_since = self._spent.pop(next(iter(self._spent)))
