"""What the log says of an interface that peers are bound to: each change once, and little while it flaps."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Sequence

MOST_LINES, WITHIN_SECONDS = 10, 300.0

log = logging.getLogger("bncd")


class UplinkLog:
    def __init__(self, name: str) -> None:
        self._name = name
        self._trouble: str | None = None
        self._ready: tuple[int, object] | None = None  # the index and the address that were last named
        self._has_named_filter = False
        self._lines_at: deque[float] = deque(maxlen=MOST_LINES)

    def trouble(self, text: str, now: float) -> None:
        if text != self._trouble and self._has_room(now):
            self._trouble, self._ready = text, None
            log.warning(
                "interface %s %s; its peers wait until it works, so check its name and state",
                self._name,
                text,
            )

    def ready(self, index: int, addresses: Sequence[object], now: float) -> None:
        if self._ready not in [(index, address) for address in addresses] and self._has_room(now):
            self._trouble, self._ready = None, (index, addresses[0])
            log.info("interface %s is up, at %s", self._name, addresses[0])

    def suspect_filter(self) -> None:
        if not self._has_named_filter:
            self._has_named_filter = True
            log.warning(
                "no answer comes in by interface %s, whose strict rp_filter drops answers unless it has the "
                "best route; try: sysctl net/ipv4/conf/%s/rp_filter=2",
                self._name,
                self._name,
            )

    def _has_room(self, now: float) -> bool:
        if len(self._lines_at) == MOST_LINES and now - self._lines_at[0] < WITHIN_SECONDS:
            return False
        self._lines_at.append(now)
        return True
