"""The receiving end of group frames: the keys that neighbours have given, and what each has opened."""

from __future__ import annotations

from collections.abc import Iterator

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from bncd.protocol import wire
from bncd.protocol.context import Context
from bncd.protocol.link.broadcaster import Broadcaster, Medium
from bncd.protocol.link.link import Link
from bncd.protocol.session.inbound import Inbound
from bncd.protocol.status import Drop
from bncd.protocol.wire import train
from bncd.protocol.wire.group import GroupKey, GroupReport
from bncd.protocol.wire.packets import PREFIX_BYTES, prefix

MAX_LISTENERS = 64  # for one link; any further flows come by the link itself
TIDYING_INTERVAL = 5.0
# Before a report of padding alone, which would otherwise get between the frames of its burst.
TRIAL_WAIT = 0.1


class Listener:
    """Opens the group frames of one flow, under one key."""

    def __init__(
        self, context: Context, link: Link, broadcaster: Broadcaster, key: GroupKey, now: float
    ) -> None:
        self.link, self.label, self.medium = link, key.label, broadcaster.medium
        self._peer, self._broadcaster = link.session.peer, broadcaster
        self._decrypt, self._prefix = ChaCha20Poly1305(key.secret).decrypt, prefix(key.call)
        self._inbound = Inbound(context, key.counter, now)
        self._arrived = 0  # since the last report
        self._first = key.counter  # of those
        self._burst = 0
        self._burst_arrivals: dict[int, float] = {}  # by place

    def is_current(self, now: float) -> bool:
        link = self.link
        is_same_peer = self._peer is not None and link.session.is_with(self._peer)
        return (
            is_same_peer and link.group.broadcaster is self._broadcaster and now < self._inbound.trusted_until
        )

    def open(self, packets: list[bytes], start: int, now: float) -> tuple[list[bytes], int]:
        """Returns the contents of the packets from `start` on that pass, and where another key's begin."""
        opened, end, _, _, rise = self._inbound.open(self._decrypt, self._prefix, packets, start, now)
        if rise:
            arrived = min(len(opened), rise)
            if not self._arrived:
                self._first = self._inbound.highest - arrived + 1
            self._arrived += arrived
            self.link.reporter.note_group(self, now + TRIAL_WAIT, now)
        self.link.group.count_in(len(opened))
        return opened, end

    def on_padding(self, packet: bytes, now: float) -> None:
        """Times a frame of a trial burst. Raises MalformedError."""
        for kind, body in wire.split_frames(packet):
            if kind != train.TRAIN:  # any neighbour with the key could have made it
                raise wire.MalformedError("a group frame holds more than data or padding")
            burst, place = train.unpack_place(body)
            if burst != self._burst:
                self._burst, self._burst_arrivals = burst, {}
            self._burst_arrivals[place] = now

    def report(self, now: float) -> bytes:
        self._inbound.review(now)  # from when on it refuses frames that were held back
        places, moments = self._burst_arrivals.keys() or [0], self._burst_arrivals.values() or [now]
        highest, arrived, self._arrived = self._inbound.highest, self._arrived, 0
        return GroupReport(
            self.label,
            highest,
            min(arrived, 0xFFFF),
            min(highest - self._first, 0xFFFF),
            self._burst,
            max(places) - min(places),
            min(int((max(moments) - min(moments)) * 1e6), 0xFFFF_FFFF),
        ).pack()


class Listeners:
    """All of a node's listeners. An interface receives group frames only while it has one."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._by_prefix: dict[bytes, Listener] = {}
        self._media: set[Medium] = set()
        self._tidying = context.timers.new(self._tidy)

    def on_key(self, link: Link, key: GroupKey, now: float) -> None:
        """Adds a listener. A key that comes again is ignored, or its frames could be replayed."""
        self._tidy(now)
        if link.group.broadcaster is None or prefix(key.call) in self._by_prefix:
            return
        self._by_prefix = {
            start: each
            for start, each in self._by_prefix.items()
            if (each.link, each.label) != (link, key.label)
        }
        if sum(each.link is link for each in self._by_prefix.values()) >= MAX_LISTENERS:
            self._context.drop(Drop.TABLE_FULL)
            return
        self._by_prefix[prefix(key.call)] = Listener(self._context, link, link.group.broadcaster, key, now)
        self._tidy(now)

    def open(self, packets: list[bytes], now: float) -> Iterator[tuple[Listener, list[bytes]]]:
        """Yields the contents of the packets that are authentic and new, key by key."""
        position = 0
        while position < len(packets):
            listener = self._by_prefix.get(packets[position][:PREFIX_BYTES])
            if listener and listener.is_current(now):
                opened, position = listener.open(packets, position, now)
                yield listener, opened
            else:
                self._context.drop(Drop.OVERHEARD)
                position += 1

    def _tidy(self, now: float) -> None:
        self._by_prefix = {start: each for start, each in self._by_prefix.items() if each.is_current(now)}
        earlier, self._media = self._media, {each.medium for each in self._by_prefix.values()}
        for medium in earlier ^ self._media:
            medium.listen(medium in self._media)
        if self._media:
            self._tidying.by(now + TIDYING_INTERVAL)
