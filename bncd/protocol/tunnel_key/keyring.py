"""A tunnel's keys at one node, and what the node remembers of the streams that it has sealed or opened."""

from __future__ import annotations

from typing import NamedTuple

MAX_SPENT = 4096  # streams


class _Spent(NamedTuple):
    first_unspent: int  # counter
    noted_at: float


class Keyring:
    def __init__(self, tunnel: str, keys: tuple[bytes, ...], now: float) -> None:
        self.tunnel = tunnel
        self.keys = keys  # the first seals, and any opens; with none, nothing is sealed
        self.allows_one_way = True
        self.remembers_since = now  # what was sealed earlier may have been delivered, and forgotten
        self._spent: dict[bytes, _Spent] = {}  # by salt

    def use(self, keys: tuple[bytes, ...], *, allows_one_way: bool) -> None:
        self.keys, self.allows_one_way = keys, allows_one_way

    def first_unspent(self, salt: bytes) -> int:
        return self._spent[salt].first_unspent if salt in self._spent else 0

    def spend(self, salt: bytes, first_unspent: int, now: float) -> None:
        self._spent.pop(salt, None)
        self._spent[salt] = _Spent(first_unspent, now)
        if len(self._spent) > MAX_SPENT:
            forgotten = self._spent.pop(next(iter(self._spent)))
            self.remembers_since = max(self.remembers_since, forgotten.noted_at)
