"""What the names and the cells of a trace's table mean."""

import re
from decimal import Decimal
from enum import Enum, IntEnum, auto
from functools import lru_cache

# A 64-bit counter has this many.
MAX_DIGITS = 20
# A spreadsheet may write 1200 as 1,200 or 1200.0, and NumPy as 1.2e+03.
GROUPED = re.compile(r"[1-9]\d{0,2}(?:[, '\u202f]\d{3}){1,6}")
DECIMAL = re.compile(r"\d{1,20}(?:[.,]\d{0,30})?(?:e[+-]?\d{1,2})?", re.IGNORECASE)
HEXADECIMAL = re.compile(r"0x[0-9a-f]{1,16}", re.IGNORECASE)
SEQUENCE_NAME = re.compile(r"seq|^(sn|counter)$", re.IGNORECASE)
STATUS_NAME = re.compile(r"stat(us|e)|result|outcome|code|err", re.IGNORECASE)

# What a spreadsheet writes for a formula without a value. Some languages have their own word for #N/A.
FORMULA_ERROR = r"#(?:n/?[adv]|(?:div/0|value|ref|num|null)!|name\?)|err:\d{3}"

# The words of which columns' names are made.
_RECEIVING = (
    r"rec(ei|ie)ved?|recvd?|rcvd?|rx|arriv(ed|al)|delivered|ack(ed)?|repl(y|ied)|response|answer(ed)?"
)
_SUCCESS = r"ok|success(ful)?|reachable|alive"
_FAILURE = r"los[st]|drop(ped)?|miss(ed|ing)?|time(d)?out|fail(ed|ure)?|erased|erasure|unreachable"
_FILLER = r"is|was|has|got|packets?|pkts?|frames?|flag|bool|crc"
_DELAY = r"rtt|owd|delay|latency|ping|roundtrip|trip"
_TIME = r"time(stamp)?s?|ts|t|at|date(time)?|epoch|elapsed|[mun]?s|[mun]?secs?|(milli|micro)?seconds?|millis"
_MEASURE = r"jitter|rssi|snr|lqi|dbm|size|len(gth)?|bytes|ttl|rate|[km]bps"
_SENDER = r"node|sender|source|src|flow|ssrc|stream|device|dev(addr|eui)|mote|peer|host|link"
_INDEX = r"index|idx|row|line|no|unnamed"
_NUMBERING = r"id|nr|num(ber)?"
_UNRELATED = r"marker|key(frame)?|retr(y|ies|ans\w*)|dup(licate)?|channel|gateway|type|proto(col)?|hops?"
_UNRELATED += r"|notes?|comments?|remarks?|(week)?day|month"


class Name(Enum):
    SEQUENCE = auto()
    ARRIVED = auto()  # true, or filled in, for a packet that arrived
    LOST = auto()  # true for one that did not
    DELAY = auto()  # a delay or a time of arrival, which a lost packet cannot have
    MEASURE = auto()
    SENDER = auto()
    INDEX = auto()  # may number the rows and not the packets
    UNRELATED = auto()  # known to vary among packets that arrived
    OTHER = auto()


class Cell(IntEnum):
    FALSE = auto()  # 0 too
    TRUE = auto()  # 1 too
    EMPTY = auto()
    ARRIVED = auto()
    LOST = auto()
    SENT = auto()  # in a log with one row for leaving and another for arriving
    NEGATIVE_ONE = auto()
    VALUE = auto()  # any other number, a time or an address
    WORD = auto()


FLAGS = {Cell.FALSE, Cell.TRUE}
NO_VALUE = {Cell.EMPTY, Cell.NEGATIVE_ONE, Cell.LOST}

_NOTHING = r"[-\u2013\u2014?*.]+|-?nan|nat|n/?a|<na>|null|\\n|nil|none|undefined|[+-]?inf(inity)?"
_CELLS = {
    Cell.FALSE: r"[+-]?0+([.,]0*)?(e[+-]?0+)?|false|f|no|n",
    Cell.TRUE: r"\+?0*1([.,]0*)?(e[+-]?0+)?|true|t|yes|y",
    Cell.EMPTY: f"|{_NOTHING}|{FORMULA_ERROR}",
    Cell.NEGATIVE_ONE: r"[-\u2212]1([.,]0*)?(e[+-]?0+)?",
    Cell.ARRIVED: f"{_RECEIVING}|{_SUCCESS}",
    Cell.LOST: f"{_FAILURE}|(request )?timed?[ _-]?out( .*)?|nack|not?[ _-]?({_RECEIVING})",
    Cell.SENT: r"sen[td]|tx",
    Cell.VALUE: r"(?!>).*\d.*",  # `>1000` is a timeout, and no measurement
}
_CELL = re.compile("|".join(f"(?P<{kind.name}>{pattern})" for kind, pattern in _CELLS.items()), re.IGNORECASE)


@lru_cache(maxsize=4096)
def cell_kind(cell: str) -> Cell:
    match = _CELL.fullmatch(cell[:100])
    return Cell[match.lastgroup] if match and match.lastgroup else Cell.WORD


def name_kind(name: str) -> Name:
    if SEQUENCE_NAME.search(name):
        return Name.SEQUENCE
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:100]).lower()
    words = re.findall(r"[^\W\d_]+", re.sub(r"timed?[ _-]out", "timeout", spaced))

    def has(pattern: str) -> bool:
        return any(re.fullmatch(pattern, word) for word in words)

    def has_only(pattern: str) -> bool:
        return all(re.fullmatch(pattern, word) for word in words)

    if has_only(_INDEX):
        return Name.INDEX if name else Name.OTHER
    # Every word must be understood: `ack_requested` says nothing of what arrived.
    outcome = f"{_RECEIVING}|{_SUCCESS}|{_FAILURE}"
    if has(outcome) and has_only(f"{outcome}|{_FILLER}|not?"):
        return Name.LOST if has(_FAILURE) != has("not?") else Name.ARRIVED
    if has(_NUMBERING):
        return Name.SENDER if has(_SENDER) else Name.OTHER
    if has(_DELAY) or (has(_RECEIVING) and has(_TIME)):
        return Name.DELAY
    if has(_UNRELATED):
        return Name.UNRELATED
    if has(_TIME) or has(_MEASURE):
        return Name.MEASURE
    return Name.SENDER if has(_SENDER) else Name.OTHER


def whole_number(cell: str) -> int | None:
    if cell.isdecimal() and len(cell) <= MAX_DIGITS:
        return int(cell)
    if GROUPED.fullmatch(cell):
        return int(re.sub(r"\D", "", cell))
    if DECIMAL.fullmatch(cell):
        value = Decimal(cell.replace(",", "."))
        return int(value) if value == int(value) else None
    return int(cell, 16) if HEXADECIMAL.fullmatch(cell) else None


def any_number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None
