"""Shares out something scarce, so that no link and no tunnel can take it all.

An account may grow only while it holds less than a multiple of what is still free above it. One that is
alone gets most of the whole, and there is always some left for the next. These are the dynamic thresholds
of Choudhury and Hahne, by which switches share their buffers.
"""

from __future__ import annotations

from weakref import WeakValueDictionary

MULTIPLE = 2  # one link can then take 2/3 of the whole, and one tunnel on it 4/7


class Account:
    __slots__ = ("__weakref__", "_limit", "_parent", "used")

    def __init__(self, parent: Account | None, limit: int = 0) -> None:
        self.used = 0
        self._parent, self._limit = parent, limit

    @property
    def room(self) -> int:
        if self._parent is None:
            return self._limit - self.used
        above = self._parent.room
        return min(above, MULTIPLE * above - self.used)

    def charge(self, amount: int) -> None:
        """Adds the amount to this account and to those above it. A negative amount frees room."""
        self.used += amount
        if self._parent:
            self._parent.charge(amount)


class Charge:
    """What one holder has on an account."""

    def __init__(self, account: Account) -> None:
        self.amount = 0
        self.has_room = account.room > 0  # as of the last change
        self._account = account

    def set(self, amount: int) -> None:
        self._account.charge(amount - self.amount)
        self.amount, self.has_room = amount, self._account.room > 0


class Budget:
    def __init__(self, limit: int) -> None:
        self.whole = Account(None, limit)
        self._accounts: WeakValueDictionary[tuple[str, ...], Account] = WeakValueDictionary()

    def account(self, link: str, tunnel: str) -> Account:
        """Returns the account for what one link brings for one tunnel. It lives while it is referenced."""
        of_link = self._accounts.setdefault((link,), Account(self.whole))
        return self._accounts.setdefault((link, tunnel), Account(of_link))
