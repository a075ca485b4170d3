"""The spellings of a channel."""

import math
import re

NAMES = ("loss", "burst", "p", "q", "g", "b")
# The links of the manual's figures. Mild loses 10% in bursts of 4, and harsh is one of the paper's with 45%.
PRESETS = {"clean": "0%", "mild": "p=1/36,q=1/4", "harsh": "p=0.1,q=0.1,g=0.1,b=0.8"}
EXAMPLES = (
    f"{', '.join(PRESETS)}, 10%, loss=45%,burst=2.5, p=0.1,q=0.1,g=0.1,b=0.8 or gemodel 10% 10% 80% 10%"
)


def read_spec(spec: str) -> dict[str, float]:
    """The values that a spec gives, by name."""
    text = " ".join(spec.lower().split()).replace(" %", "%")
    text = PRESETS.get(text, text)
    words = text.split()
    if "gemodel" in words[:2] and words[0] in ("gemodel", "loss"):
        return _read_netem(words[words.index("gemodel") + 1 :])
    if "=" in text:
        return _read_pairs(text)
    try:
        return {"loss": read_number(text)}
    except ValueError:
        raise ValueError(f"{spec!r} is not a channel; write it like {EXAMPLES}") from None


def read_number(text: str) -> float:
    """Reads `0.45`, `45%` or `9/20`."""
    numerator, slash, denominator = text.removesuffix("%").partition("/")
    try:
        value = float(numerator) / (float(denominator) if slash else 1)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{text!r} is not a number")
    return value / 100 if text.endswith("%") else value


def _read_pairs(text: str) -> dict[str, float]:
    values: dict[str, float] = {}
    for pair in re.sub(" ?= ?", "=", text).replace(",", " ").split():
        name, _, number = pair.partition("=")
        if name not in NAMES:
            raise ValueError(f"a channel has no {name!r}; it has {', '.join(NAMES)}")
        if name in values:
            raise ValueError(f"{name} is given twice")
        if not number:
            raise ValueError(f"{name} has no value")
        values[name] = read_number(number)
    return values


def _read_netem(words: list[str]) -> dict[str, float]:
    """As in netem, every value is a percentage and all but the first may be left out."""
    if not 1 <= len(words) <= 4:
        raise ValueError("gemodel takes one to four percentages: p, q, loss when bad, loss when good")
    numbers = [read_number(word.removesuffix("%") + "%") for word in words]
    return {"q": 1 - numbers[0]} | dict(zip("pqbg", numbers, strict=False))
