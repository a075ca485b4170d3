"""Runs what may block away from the packet loop."""

from __future__ import annotations

import asyncio
import contextlib
import threading
from collections.abc import Callable
from functools import partial
from typing import TypeVar

Result = TypeVar("Result")


async def in_thread(call: Callable[[], Result]) -> Result:
    """Unlike a pool's, this thread holds up neither other calls nor the exit when it hangs."""
    loop = asyncio.get_running_loop()
    future: asyncio.Future[Result] = loop.create_future()

    def settle(setter: Callable[..., None], outcome: object) -> None:
        if not future.cancelled():
            setter(outcome)

    def work() -> None:
        try:
            finish = partial(settle, future.set_result, call())
        except Exception as error:
            finish = partial(settle, future.set_exception, error)
        with contextlib.suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(finish)

    threading.Thread(target=work, daemon=True).start()
    return await future
