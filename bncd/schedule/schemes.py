"""A scheme shares out the packets of one plan among its batches, and orders them.

It is a function of `(ranks, packets, channel, sent)` that returns a batch for each slot. The paper's schemes
and a user's own are called and checked alike, by nodes and by the simulator.
"""

from __future__ import annotations

import sys
import traceback
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import count, islice
from textwrap import shorten
from typing import Any

from bncd.arguments import whole
from bncd.channel import Channel
from bncd.schedule.limits import MAX_PACKETS
from bncd.schedule.plans import Plan, plan_in_one_pass

SchemeFunction = Callable[[list[int], int, Channel, list[int]], Iterable[int] | Plan]

MAX_REASON = 300  # characters of an exception's text


class SchemeError(ValueError):
    """A scheme cannot be imported, has failed, or has returned something that is no plan."""


@dataclass(frozen=True)
class Scheme:
    """A function, its name, and what a node must know of it to choose its blocks and their packets."""

    name: str
    function: SchemeFunction
    is_adaptive: bool = True  # or else the ranks do not matter to it
    interleaves: bool = True
    tops_up: bool = True

    def plan(self, ranks: list[int], packets: int, channel: Channel, sent: list[int]) -> bytes:
        """The batch of each slot. Raises SchemeError."""
        try:
            # Copies, since the caller goes on using its lists.
            plan = self.function(ranks.copy(), packets, channel, sent.copy())
            return _checked(plan.sequence if isinstance(plan, Plan) else plan, len(ranks), packets)
        except SchemeError as error:
            reason = str(error)
        except (Exception, SystemExit) as error:
            reason = f"it raised {describe_failure(error)}"
        raise SchemeError(
            f"the scheme {self.name} made no valid plan for ranks {ranks} and {packets} packets: {reason}"
        )


def plan_evenly(ranks: list[int], packets: int, channel: Channel, sent: list[int]) -> Iterable[int]:
    """The batches take turns. One that has packets on their way sits out as many rounds."""
    turns = (batch for turn in count(min(sent)) for batch, ahead in enumerate(sent) if turn >= ahead)
    return islice(turns, packets)


def plan_without_interleaving(ranks: list[int], packets: int, channel: Channel, sent: list[int]) -> list[int]:
    """AR-IBI's counts, with one batch after another."""
    return sorted(plan_in_one_pass(ranks, packets, channel, sent).sequence)


AR_IBI = Scheme("ar-ibi", plan_in_one_pass)
BR_BI = Scheme("br-bi", plan_evenly, is_adaptive=False, tops_up=False)
# Each of these lacks one half of AR-IBI, and so shows what that half earns.
AR_ONLY = Scheme("ar-only", plan_without_interleaving, interleaves=False)
IBI_ONLY = Scheme("ibi-only", plan_evenly, is_adaptive=False)
BUILT_IN = {scheme.name: scheme for scheme in (AR_IBI, BR_BI, AR_ONLY, IBI_ONLY)}


def scheme_name(text: str, built_in: Iterable[str] = BUILT_IN) -> str:
    """One of the built-in names, however it is spelt, or `module:function`. Raises SchemeError."""
    if (name := text.lower().replace("_", "-")) in built_in:
        return name
    module, _, function = text.partition(":")
    if module.endswith(".py") and function:
        raise SchemeError(f"{text!r} names a file; give its module, without a folder or .py")
    if not all(word.isidentifier() for word in (*module.split("."), function)):
        raise SchemeError(
            f"there is no scheme {text!r}; choose from {', '.join(built_in)}, or module:function"
        )
    return text


@cache
def scheme_named(name: str) -> Scheme:
    """It runs no code. A user's scheme can plan only once `import_scheme` has imported its module."""
    module, _, function = name.partition(":")
    return BUILT_IN.get(name) or Scheme(name, lambda *block: getattr(sys.modules[module], function)(*block))


def describe_failure(error: BaseException) -> str:
    """An exception in a user's code, with the place where it was raised."""
    text = shorten(f"{type(error).__name__}: {error}", MAX_REASON)
    frames = traceback.extract_tb(error.__traceback__)[1:]
    places = [frame for frame in frames if frame.filename != __file__ and "importlib" not in frame.filename]
    return f"{text} ({places[-1].filename}, line {places[-1].lineno})" if places else text


def _checked(sequence: Any, batches: int, packets: int) -> bytes:
    if not isinstance(sequence, Iterable) or isinstance(sequence, str | dict | set):
        raise SchemeError(f"it returned {type(sequence).__name__}, and not a list with a batch for each slot")
    slots = list(islice(sequence, MAX_PACKETS + 1))
    if len(slots) != packets:
        length = f"over {MAX_PACKETS}" if len(slots) > MAX_PACKETS else len(slots)
        raise SchemeError(f"its plan has {length} slots")
    with suppress(TypeError, ValueError):
        if max(order := bytes(slots), default=0) < batches:
            return order
    try:  # the slow way, which finds the slot at fault
        return bytes(
            whole(f"the batch in slot {slot}", each, 0, batches - 1) for slot, each in enumerate(slots)
        )
    except ValueError as error:
        raise SchemeError(str(error)) from None
