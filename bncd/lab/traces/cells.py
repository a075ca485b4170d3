"""The names in a header that say what a column is, and the values that a cell may hold."""

import re
from decimal import Decimal
from enum import Enum, auto
from functools import lru_cache

Value = float | str


class Role(Enum):
    """What a column holds. Those that mark losses are listed from the most explicit."""

    SEQUENCE = auto()
    ARRIVED = auto()  # true for a packet that arrived
    LOST = auto()  # true for one that did not
    STATUS = auto()  # a word for either
    DELAY = auto()  # a number, which a lost packet lacks


ARRIVED_WORDS = {"received", "arrived", "delivered", "acked", "ok", "success"}
LOST_WORDS = {"lost", "loss", "dropped", "missing", "failed", "timeout"}
_ROLES = {
    Role.ARRIVED: ARRIVED_WORDS,
    Role.LOST: LOST_WORDS,
    Role.STATUS: {"status", "result", "outcome"},
    Role.DELAY: {"rtt", "delay", "latency"},
}
# These may stand beside such a name, as in `Packet lost?` or `rtt_ms`.
_FILLERS = {"is", "was", "packet", "pkt", "s", "ms", "us", "ns"}
_LONGEST_NAME = 3  # words; more are a title

# What spreadsheets write for a formula without a value.
FORMULA_ERROR = r"#(?:n/?[adv]|(?:div/0|value|ref|num|null)!|name\?)"
_NO_VALUE = re.compile(rf"|-|nan|n/?a|<na>|null|none|{FORMULA_ERROR}")
_BOOLEANS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}

# A spreadsheet may write 1200 as 1,200 or 1200.0, and NumPy as 1.2e+03.
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[, '\xa0\u202f]\d{3}){1,6}")
_DECIMAL = re.compile(r"[+-]?\d{1,20}(?:[.,]\d{0,30})?(?:e[+-]?\d{1,2})?", re.IGNORECASE)
_HEXADECIMAL = re.compile(r"0x[0-9a-f]{1,16}", re.IGNORECASE)
_COUNTER_SIZE = 2**64


def role_of(name: str) -> Role | None:
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name[:100]).lower())
    if len(words) <= _LONGEST_NAME and any("seq" in word for word in words):
        return Role.SEQUENCE
    telling = [word for word in words if word not in _FILLERS]
    return next((role for role, names in _ROLES.items() if len(telling) == 1 and telling[0] in names), None)


@lru_cache(maxsize=1024)
def value_of(cell: str) -> Value:
    """A number, with 1 for true and 0 for false; empty for `NaN` and its like; or else the text."""
    text = cell.strip().lower()
    if _DECIMAL.fullmatch(text):
        return float(text.replace(",", "."))
    return "" if _NO_VALUE.fullmatch(text) else _BOOLEANS.get(text, text)


def has_arrived(role: Role, value: Value) -> bool | None:
    """What a cell says of its packet, or None if it is no known mark."""
    if value in ARRIVED_WORDS or value in LOST_WORDS:
        return value in ARRIVED_WORDS
    if role is Role.ARRIVED and value in (0, 1):
        return value == 1
    if role is Role.LOST and value in (0, 1, ""):
        return value != 1
    if role is Role.DELAY and (isinstance(value, float) or value == ""):
        return value not in ("", -1)
    return None


def sequence_number(cell: str) -> int | None:
    if cell.isdecimal() and len(cell) < 20:
        return int(cell)
    if _GROUPED.fullmatch(cell):
        number = Decimal(re.sub(r"\D", "", cell))
    elif _DECIMAL.fullmatch(cell):
        number = Decimal(cell.replace(",", "."))
    else:
        return int(cell, 16) if _HEXADECIMAL.fullmatch(cell) else None
    return int(number) if number == int(number) and 0 <= number < _COUNTER_SIZE else None
