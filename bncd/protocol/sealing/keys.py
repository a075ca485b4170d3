"""The keys that seal a stream's rows and probes, and how long each end keeps them."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from bncd.protocol.config import KEY_BYTES, MAX_LATENCY
from bncd.protocol.context import Context
from bncd.protocol.wire.sealed import EPOCHS, KeyGrant, epoch_after

# Both count from a key's first use. The second leaves time for the last rows under it to arrive.
RENEW_AFTER = 120.0
ERASE_AFTER = RENEW_AFTER + 2 * MAX_LATENCY
# For so long rows wait for their key beyond the latency, and a source still hands out an old one.
KEY_WAIT = 5.0
MOST_KEYS = 8  # that either end holds


@dataclass(slots=True)
class _Drawn:
    epoch: int
    secret: bytes
    first_row: int = 0
    retired_at: float = math.inf


class SendingKeys:
    """The key in use and a spare one. Neither has sealed anything once the stream has rested for a while."""

    def __init__(self, context: Context) -> None:
        self.next_row = context.first.row
        self._entropy = context.entropy
        self._keys = deque([_Drawn(1, context.entropy(KEY_BYTES))], maxlen=MOST_KEYS)
        self._renewal, self._purging = context.timers.new(self._renew), context.timers.new(self._purge)
        self._advance()

    def use(self, now: float) -> ChaCha20Poly1305:
        self._renewal.by(now + RENEW_AFTER)
        return self._cipher

    def grant(
        self, first_row: int, first_probe: int, *, is_shared: bool, since: float = -math.inf
    ) -> KeyGrant:
        """Leaves out the keys that were retired by `since`, and the rows that no key in it has sealed."""
        keys = [key for key in self._keys if key.retired_at > since]
        secrets = tuple(key.secret for key in keys)
        return KeyGrant(max(first_row, keys[0].first_row), first_probe, is_shared, keys[0].epoch, secrets)

    def replace(self, now: float) -> None:
        """Turns to a key that nobody has been given."""
        self._renew(now)
        self._renew(now)

    def close(self) -> None:
        self._renewal.stop()
        self._purging.stop()

    def _renew(self, now: float) -> None:
        self._keys[-2].retired_at = now
        self._renewal.stop()
        self._purging.set(now + KEY_WAIT)
        self._advance()

    def _advance(self) -> None:
        current = self._keys[-1]
        current.first_row = self.next_row
        self.epoch, self._cipher = current.epoch, ChaCha20Poly1305(current.secret)
        self._keys.append(_Drawn(epoch_after(current.epoch), self._entropy(KEY_BYTES)))

    def _purge(self, now: float) -> None:
        while self._keys[0].retired_at < now:
            self._keys.popleft()


class ReceivingKeys:
    """The keys that a destination has been granted, by epoch."""

    def __init__(self, context: Context) -> None:
        self.lacks_one = True  # that the source uses, or will use next
        self._is_outrun = False
        self._ciphers: dict[int, ChaCha20Poly1305] = {}
        self._erase_at: dict[int, float] = {}  # of all but the spare one
        self._erasing = context.timers.new(self._erase)

    def __contains__(self, epoch: int) -> bool:
        return epoch in self._ciphers

    def __getitem__(self, epoch: int) -> ChaCha20Poly1305:
        return self._ciphers[epoch]

    def may_come(self, epoch: int) -> bool:
        """Whether a key that is not held may be granted soon. A damaged row names any epoch."""
        newest = next(reversed(self._ciphers), None)
        return newest is None or self._is_outrun or 0 < (epoch - newest) % EPOCHS <= MOST_KEYS

    def add(self, grant: KeyGrant, now: float) -> None:
        epoch = grant.first_epoch
        for secret in grant.keys:
            self._ciphers.pop(epoch, None)
            self._ciphers[epoch], epoch = ChaCha20Poly1305(secret), epoch_after(epoch)
        self._ciphers = dict(list(self._ciphers.items())[-MOST_KEYS:])
        # The last two may seal nothing for as long as the stream rests.
        for older in list(self._ciphers)[:-2]:
            self._erase_at.setdefault(older, now + ERASE_AFTER)
        self._erase(now)
        self.lacks_one = self._is_outrun = False

    def note_use(self, epoch: int, now: float) -> None:
        if epoch not in self._erase_at:
            self._erase_at[epoch] = now + ERASE_AFTER
            self._erasing.by(now + ERASE_AFTER)
        self.lacks_one |= epoch_after(epoch) not in self._ciphers

    def note_probe(self, epoch: int) -> None:
        """One under an unknown key shows that the source may be any number of keys ahead."""
        self._is_outrun = epoch not in self._ciphers
        self.lacks_one |= self._is_outrun

    def note_lack(self) -> None:
        self.lacks_one = True

    def clear(self) -> None:
        self._ciphers, self._erase_at, self.lacks_one = {}, {}, True

    def _erase(self, now: float) -> None:
        self._ciphers = {
            epoch: cipher
            for epoch, cipher in self._ciphers.items()
            if self._erase_at.get(epoch, math.inf) > now
        }
        self._erase_at = {epoch: due for epoch, due in self._erase_at.items() if epoch in self._ciphers}
        self._erasing.set(min(self._erase_at.values(), default=math.inf))
