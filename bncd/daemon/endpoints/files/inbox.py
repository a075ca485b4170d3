"""The endpoint behind --receive-dir: it passes messages to a thread that owns the disk."""

from __future__ import annotations

import asyncio
import logging
import os
import queue
import socket
import threading
from collections import Counter
from contextlib import suppress

from bncd.daemon.endpoints.endpoint import Endpoint, Kind
from bncd.daemon.endpoints.files.folder import Folder
from bncd.daemon.endpoints.port import Port
from bncd.daemon.io.clock import clock
from bncd.protocol.status import Delivery, Drop, Notice
from bncd.transfer.messages import Report, encode, is_bound_piece
from bncd.transfer.receiver import WINDOW_BYTES, Receiver

# Senders keep within the window, so only one-way files overflow this when the disk is slow.
MAX_QUEUE_BYTES = WINDOW_BYTES * 3 // 2
MESSAGE_OVERHEAD_BYTES = 256  # what Python spends on a queued message, however short
BUSY_WAKE_SECONDS, IDLE_WAKE_SECONDS = 0.25, 60.0
MESSAGES_PER_STEP = 64  # as many bytes as one step of hashing takes, so that it keeps up
CLOSE_SECONDS = 3.0  # for the last checkpoint; a disk that hangs must not hold up the node

log = logging.getLogger("bncd")


class Inbox(Endpoint):
    kind = Kind.FILE

    def __init__(self, port: Port, folder: Folder) -> None:
        super().__init__(port)
        self._folder = folder
        self._receiver = Receiver(self._folder)
        self._name_host()
        self._loop = asyncio.get_running_loop()
        self._queue: queue.SimpleQueue[tuple[int, bytes] | None] = queue.SimpleQueue()
        self._bytes_put = 0  # each of these two has one thread that writes it
        self._bytes_taken = 0
        self._closed = False
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._run, name="bncd-inbox", daemon=True)
        self._thread.start()

    def configure(self, limit: int | None, *, may_replace: bool) -> None:
        self._receiver.set_limit(limit)  # one assignment each, so safe beside the disk's thread
        self._receiver.allow_replacing(may_replace)

    def receive(self, delivery: Delivery, messages: list[bytes], now: float) -> None:
        is_shared = self.port.access.is_shared(delivery.flow)
        for message in messages:
            if is_shared and not is_bound_piece(message):  # another of the tree's members could have made it
                self.port.drops.add("wrong_source")
            elif self._bytes_put - self._bytes_taken > MAX_QUEUE_BYTES:
                self.port.drops.add("no_buffer")
            else:
                self._bytes_put += len(message) + MESSAGE_OVERHEAD_BYTES
                self._queue.put((delivery.flow, message))

    def tidy(self, now: float) -> None:
        if self._failure is not None:
            raise self._failure
        self._name_host()

    def close(self) -> None:
        self._closed = True
        self._queue.put(None)

    def wait_closed(self) -> None:
        self._thread.join(CLOSE_SECONDS)

    def _name_host(self) -> None:
        """A member is known by its name in the mesh. Either name may change."""
        self._receiver.set_host(os.fsencode(self.port.mesh.name or socket.gethostname()))

    def _announce(
        self, reports: list[tuple[int, Report]], notices: list[Notice], drops: Counter[Drop]
    ) -> None:
        for notice in notices:
            level = logging.INFO if notice.level == "info" else logging.WARNING
            log.log(level, "tunnel %s: %s", self.port.tunnel, notice.text)
        for reason, count in drops.items():
            if reason == Drop.REFUSED_FLOW:
                self.port.drops.add_routine("unwanted", count)
            else:
                self.port.drops.add("malformed" if reason == Drop.MALFORMED else "no_buffer", count)
        if reports and not self._closed:
            for flow, report in reports:
                self.port.reply(flow, [encode(report)], clock())
            self.port.loop.wake()

    # The rest runs on the disk's thread.

    def _run(self) -> None:
        try:
            self._folder.expire()
            while self._take_messages():
                self._receiver.work(clock())
                self._hand_over()
                self._folder.expire()
            self._receiver.work(clock())
        except Exception as error:
            self._failure = error
        finally:
            self._receiver.close()
            self._folder.close()

    def _take_messages(self) -> bool:
        """False once the endpoint has closed."""
        wait = IDLE_WAKE_SECONDS if self._receiver.is_idle else BUSY_WAKE_SECONDS
        block = not self._receiver.has_work
        with suppress(queue.Empty):
            for _ in range(MESSAGES_PER_STEP):
                delivery = self._queue.get(block, wait)
                if delivery is None:
                    return False
                flow, message = delivery
                self._receiver.receive(flow, message, clock())
                self._bytes_taken += len(message) + MESSAGE_OVERHEAD_BYTES
                self._hand_over()
                block = False
        return True

    def _hand_over(self) -> None:
        receiver = self._receiver
        if receiver.reports or receiver.notices or receiver.drops:
            news = receiver.reports, receiver.notices, receiver.drops
            receiver.reports, receiver.notices, receiver.drops = [], [], Counter()
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._announce, *news)
