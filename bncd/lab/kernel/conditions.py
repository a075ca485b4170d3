"""What one direction of a link does, in the words of `set-link` and of an experiment's file."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from itertools import takewhile

from bncd.channel import Channel
from bncd.channel.spec import PRESETS
from bncd.lab.wire import WireModel

EXAMPLE = "loss=20%,burst=3 delay 5ms rate 10mbit"
NOT_PASSED_ON = ("rate", "limit", "seed")  # the first two are tbf's, and not every netem takes the third
UNDERSTOOD = ("loss", "delay", *NOT_PASSED_ON)
OPTIONS = (*UNDERSTOOD, "latency", "distribution", "corrupt", "duplicate", "reorder", "slot", "ecn", "gap")
MAX_LIMIT, MAX_SEED = 1_000_000, 2**64 - 1

FULL_PACKET_BYTES = 1514
# What may pass tbf at once, to make up for a late timer. More would be a burst that no real link carries.
BUCKET_SECONDS, LEAST_BUCKET_BYTES = 0.004, 2 * FULL_PACKET_BYTES

_RATE = re.compile(r"(\d+\.?\d*|\.\d+)(?:(?:([kmgt])(i?))?(bit|bps))?", re.ASCII)


@dataclass(frozen=True)
class Conditions:
    channel: Channel
    delay: tuple[str, ...] = ()  # and the jitter, if there is any
    rate: str | None = None
    limit: int | None = None  # full packets that may wait for the rate
    seed: int | None = None

    @classmethod
    def parse(cls, text: str) -> Conditions:
        """Raises ValueError."""
        spec, words = _split(text)
        options = _options(words)
        if "loss" in options:
            if spec:
                raise ValueError("the loss is given twice")
            model = options["loss"]
            spec = " ".join(model) if model[0] == "gemodel" else _only("loss", model).removesuffix("%") + "%"
        if len(delay := options.get("delay", [])) > 2:
            raise ValueError(f"the delay takes a time and perhaps a jitter, not {' '.join(delay)!r}")
        if rate := _only("rate", options["rate"]) if "rate" in options else None:
            _bytes_per_second(rate)
        limit, seed = _whole("limit", options, 1, MAX_LIMIT), _whole("seed", options, 0, MAX_SEED)
        return cls(Channel.parse(spec or "0%"), tuple(delay), rate, limit, seed)

    @classmethod
    def of(cls, model: WireModel, seed: int) -> Conditions:
        """Raises ValueError if the model asks for what the kernel cannot do."""
        plain = WireModel(model.channel, model.rate, model.delay, queue_seconds=model.queue_seconds)
        is_plain = model == replace(plain, jitter=model.jitter, queue_packets=model.queue_packets)
        if not (is_plain and isinstance(model.channel, Channel)):
            raise ValueError("the kernel's links have only a channel, a rate, a delay, jitter and a queue")
        waiting = (
            model.queue_seconds * model.rate / model.mtu
            if model.queue_packets is None
            else model.queue_packets
        )
        delay = f"{model.delay * 1000:f}ms", f"{model.jitter * 1000:f}ms"
        return cls(model.channel, delay, f"{model.rate * 8:.0f}bit", round(waiting) + 1, seed)

    @property
    def netem(self) -> list[str]:
        """The loss and the delay. Both are named, so that nothing is left of the conditions before."""
        return [*_loss_words(self.channel), "delay", *(self.delay or ["0ms"])]

    @property
    def tbf(self) -> list[str]:
        """The rate and the queue, which is by default that of a modelled link. Empty if there is no rate."""
        if not (rate := _bytes_per_second(self.rate or "0")):
            return []
        usual_queue = WireModel.queue_seconds * rate + FULL_PACKET_BYTES
        queue = self.limit * FULL_PACKET_BYTES if self.limit else usual_queue
        bucket = max(BUCKET_SECONDS * rate, LEAST_BUCKET_BYTES)
        return ["rate", f"{rate * 8:.0f}bit", "burst", f"{bucket:.0f}", "limit", f"{queue:.0f}"]

    def __str__(self) -> str:
        values = " ".join(self.delay), self.rate, self.limit, self.seed
        options = zip(("delay", "rate", "limit", "seed"), values, strict=True)
        words = [f"{name} {value}" for name, value in options if value not in (None, "")]
        return " ".join([self.channel.spec, *words])


def divide_for_netem(text: str) -> tuple[Conditions, list[str]]:
    """The rate, limit and seed, and all other words, in netem's spelling and for `tc` to judge.

    Raises ValueError.
    """
    spec, words = _split(text)
    if spec and "loss" in words:
        raise ValueError("the loss is given twice")
    kept, passed_on = ["0%"], _loss_words(Channel.parse(spec)) if spec else []
    is_kept = False
    for word in words:
        is_kept = word in NOT_PASSED_ON if word in OPTIONS else is_kept
        (kept if is_kept else passed_on).append(word)
    return Conditions.parse(" ".join(kept)), passed_on


def _bytes_per_second(rate: str) -> float:
    """As `tc` reads it: `bps` is bytes, and a bare number is bits."""
    if not (match := _RATE.fullmatch(rate.lower())):
        raise ValueError(f"{rate!r} is not a link's rate; write it like 10mbit")
    number, prefix, is_binary, unit = match.groups()
    scale = (1024.0 if is_binary else 1000.0) ** ("kmgt".index(prefix) + 1 if prefix else 0)
    return float(float(number) * scale / (1 if unit == "bps" else 8))


def _whole(name: str, options: dict[str, list[str]], low: int, high: int) -> int | None:
    if name not in options:
        return None
    text = _only(name, options[name])
    if not (re.fullmatch(r"[0-9]{1,20}", text) and low <= int(text) <= high):
        raise ValueError(f"the {name} is from {low} to {high:,}, not {text!r}")
    return int(text)


def _loss_words(channel: Channel) -> list[str]:
    return ["loss", *(f"{channel.loss * 100:.6g}%" if channel.is_independent else channel.netem).split()]


def _split(text: str) -> tuple[str, list[str]]:
    """The channel in bncd's spelling with which the text begins, if it does, and the words after it."""
    words = text.replace(" =", "=").replace(" %", "%").split()
    if not words:
        raise ValueError(f"the channel is empty; write 0% for a clean link, or the like of {EXAMPLE}")
    first = words[0].lower()
    if first.startswith("trace:"):
        raise ValueError("the kernel cannot replay a trace; 'bncd fit' gives a channel that is like it")
    if first.startswith("wifi"):
        raise ValueError("the kernel's links cannot share a Wi-Fi channel; deploy/experiment.sh has one")
    if first not in ("gemodel", *PRESETS) and "=" not in first and first[0] not in "0123456789.":
        return "", words
    spec = list(takewhile(lambda word: word not in OPTIONS, words))
    return " ".join(spec), words[len(spec) :]


def _options(words: list[str]) -> dict[str, list[str]]:
    options: dict[str, list[str]] = {}
    while words:
        name, *words = words
        if name not in UNDERSTOOD:
            raise ValueError(f"after a channel only delay, rate, limit and seed are understood, not {name!r}")
        if name in options:
            raise ValueError(f"the {name} is given twice")
        options[name] = list(takewhile(lambda word: word not in OPTIONS, words))
        if not options[name]:
            raise ValueError(f"the {name} has no value")
        words = words[len(options[name]) :]
    return options


def _only(name: str, values: list[str]) -> str:
    if len(values) > 1:
        raise ValueError(
            f"the {name} takes one value, with no space before its unit, not {' '.join(values)!r}"
        )
    return values[0]
