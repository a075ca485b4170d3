"""Parsers for what people type as a setting's value. Each raises ValueError with a way to mend it."""

from __future__ import annotations

import ipaddress
import re
import socket
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from bncd.channel import Channel
from bncd.daemon.settings.keys import looks_like_key
from bncd.protocol.config import (
    MAX_DESTINATIONS,
    MAX_KEEPALIVE,
    MAX_LATENCY,
    MAX_NAME_BYTES,
    MIN_KEEPALIVE,
    MIN_LATENCY,
    STATUS_TUNNEL,
    Rate,
)
from bncd.schedule.schemes import scheme_name

LOOPBACK = "127.0.0.1"
PEER_PORT = 4256
METRICS_PORT = 4257
MAX_PORT = 65535

MIN_BITS, MAX_BITS = 8e3, 10e9  # below, reports alone fill the link; above, no core keeps up
MIN_PPS, MAX_PPS = 10, 1e6  # at fewer, a link has no room beside its own upkeep

MAX_DSCP = 63
MAX_FWMARK = 2**32 - 1
MAX_NETWORKS = 64
MAX_CHARACTERS = 8192  # of a value or a whole list; twice what the longest path or list of names takes
MAX_NUMBER = 2**64

# RFC 2474, 2597, 3246, 5865 and 8622
_DSCPS = {f"cs{level}": 8 * level for level in range(8)}
_DSCPS |= {f"af{level}{drop}": 8 * level + 2 * drop for level in range(1, 5) for drop in range(1, 4)}
_DSCPS |= {"none": 0, "be": 0, "le": 1, "va": 44, "ef": 46}

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_PREFIXES |= {"ki": 2.0**10, "mi": 2.0**20, "gi": 2.0**30, "ti": 2.0**40}
_BITS = {prefix + unit: scale for prefix, scale in _PREFIXES.items() for unit in ("bit", "bit/s", "bits/s")}
_PACKETS = {"pps": 1.0, "kpps": 1e3}
_BYTES = {prefix + unit: scale for prefix, scale in _PREFIXES.items() for unit in ("", "b")}
_SECONDS = {"ms": 1e-3, "msec": 1e-3, "s": 1.0, "sec": 1.0, "secs": 1.0, "second": 1.0, "seconds": 1.0}
_SWITCH = dict.fromkeys(("on", "true", "yes", "1"), True) | dict.fromkeys(("off", "false", "no", "0"), False)

_QUANTITY = re.compile(r"([0-9]++\.?[0-9]*|\.[0-9]+)\s*([a-z/]*)")
_HOST_NAME = re.compile(r"[\w-]{1,63}(\.[\w-]{1,63})*\.?")

Interface = ipaddress.IPv4Interface | ipaddress.IPv6Interface
Network = ipaddress.IPv4Network | ipaddress.IPv6Network


class Address(NamedTuple):
    host: str  # a name or a literal; empty for every address of this machine
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host or '*'}:{self.port}"

    @property
    def literal(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        try:
            return ipaddress.ip_address(self.host)
        except ValueError:
            return None

    @property
    def is_group(self) -> bool:
        """Whether it is a multicast group. Its interface may follow a %, in IPv4 too."""
        literal = Address(self.host.partition("%")[0], self.port).literal
        return literal is not None and literal.is_multicast

    @property
    def interface(self) -> str:
        """The one that a group names, if any."""
        return self.host.partition("%")[2] if self.is_group else ""

    @property
    def without_interface(self) -> Address:
        return Address(self.host.partition("%")[0], self.port) if self.is_group else self


DEFAULT_METRICS = Address(LOOPBACK, METRICS_PORT)


def text(value: object) -> str:
    """A value as it would be typed in a flag, whichever type TOML gave it."""
    if isinstance(value, list | tuple | dict):
        raise ValueError("takes a single value, not a list or a table")
    given = str(value).strip()
    if len(given) > MAX_CHARACTERS:
        raise ValueError(f"this has {len(given):,} characters, and the limit is {MAX_CHARACTERS:,}")
    return given


def entries(value: object) -> tuple[str, ...]:
    """Those of an array or a repeated flag, or else the one value. Commas are left alone."""
    given = value if isinstance(value, list | tuple) else [value]
    if not given:
        raise ValueError("the list is empty")
    if any(isinstance(entry, list | tuple | dict) for entry in given):
        raise ValueError('takes a plain list, like ["a", "b"], with no table or list inside')
    found = tuple(map(text, given))
    text(",".join(found))  # the limit holds for the whole list, however it is written
    return found


def items(value: object) -> tuple[str, ...]:
    """A list, as an array, a repeated flag or a text with commas."""
    found: list[str] = []
    for entry in entries(value):
        parts = [part.strip() for part in entry.split(",")]
        if len(parts) > 1 and not all(parts):
            raise ValueError(f"{entry!r} has an empty entry; remove the spare comma")
        found += parts
    return tuple(found)


def name(value: object) -> str:
    given = text(value)
    if not given or not given.isprintable():
        raise ValueError(f"{given!r} is not a name: it must be printable and not empty")
    if len(given.encode()) > MAX_NAME_BYTES:
        raise ValueError(f"a name has at most {MAX_NAME_BYTES} bytes")
    return given


def tunnel_name(value: object) -> str:
    if (given := name(value)) == STATUS_TUNNEL:
        raise ValueError(f"{given!r} is the tunnel in which members ask each other; choose another name")
    return given


def member_name(value: object) -> str:
    """`auto` is the host's name, without its domain."""
    given = socket.gethostname().partition(".")[0] if text(value).lower() == "auto" else text(value)
    if marks := set(given) & set(",~"):
        raise ValueError(f"{given!r} is not a member's name, which cannot have {min(marks)!r} in it")
    return name(unicodedata.normalize("NFC", given))


def member_names(value: object) -> tuple[str, ...]:
    names = [name(unicodedata.normalize("NFC", each)) for each in items(value)]
    if len(names) > MAX_DESTINATIONS:
        raise ValueError(f"there are {len(names)} names, and the limit is {MAX_DESTINATIONS}")
    if repeated := [each for each in names if names.count(each) > 1]:
        raise ValueError(f"{repeated[0]!r} is given twice")
    return tuple(names)


def path(value: object) -> Path:
    given = text(value)
    if looks_like_key(given):
        raise ValueError("takes the path of a file, not the key itself")
    if not given or not given.isprintable():
        raise ValueError(f"{given!r} is not a path")
    try:
        return Path(given).expanduser()
    except RuntimeError:
        raise ValueError(f"the home folder in {given!r} is unknown") from None


def switch(value: object) -> bool:
    try:
        return _SWITCH[text(value).lower()]
    except KeyError:
        raise ValueError(f"{text(value)!r} is neither on nor off") from None


def choice(value: object, choices: tuple[str, ...]) -> str:
    chosen = text(value).lower().replace("_", "-")
    if chosen not in choices:
        raise ValueError(f"{text(value)!r} is not one of {', '.join(choices)}")
    return chosen


def scheme(value: object) -> str:
    return scheme_name(text(value))


def whole(value: object, low: int, high: int) -> int:
    digits = re.fullmatch(r"\+?([0-9]{1,20})(\.0*)?", text(value))
    if not digits or not low <= int(digits[1]) <= high:
        raise ValueError(f"{text(value)!r} is not a whole number from {low} to {high}")
    return int(digits[1])


def rate(value: object) -> Rate | None:
    """None is no cap."""
    given = text(value)
    if given.lower() == "auto":
        return None
    if (packets := _quantity(given, _PACKETS)) is not None:
        if not MIN_PPS <= packets <= MAX_PPS:
            raise ValueError(f"{given!r} is not from 10pps to 1000kpps")
        return Rate(packets, "packets")
    if re.search(r"(bps|b/s)$", given.lower()):
        raise ValueError(f"{given!r} may mean bits or, as in tc, bytes; write it in bits, like 20mbit")
    if (bits := _quantity(given, _BITS)) is None:
        raise ValueError(
            f"{given!r} is not a rate; write auto, or a cap like 20mbit, 1.5mbit, 500kbit or 2000pps"
        )
    if not MIN_BITS <= bits <= MAX_BITS:
        raise ValueError(f"{given!r} is not from 8kbit to 10gbit")
    return Rate(bits / 8)


def latency(value: object) -> float:
    return _time(value, MIN_LATENCY, MAX_LATENCY)


def keepalive(value: object) -> float:
    return _time(value, MIN_KEEPALIVE, MAX_KEEPALIVE)


def delay(value: object) -> float:
    return _time(value, 0.0, MAX_LATENCY)


def _time(value: object, low: float, high: float) -> float:
    given = text(value)
    if (seconds := _quantity(given, _SECONDS)) is None:
        raise ValueError(f"{given!r} is not a time with a unit; write it like 500ms or 1.5s")
    if not low <= seconds <= high:
        raise ValueError(f"{given!r} is not from {low * 1000:g}ms to {high:g}s")
    return seconds


def channel(value: object) -> Channel:
    return Channel.parse(" ".join(text(value).split()))


def dscp(value: object) -> int:
    given = text(value)
    try:
        return whole(_DSCPS.get(given.lower(), given), 0, MAX_DSCP)
    except ValueError:
        raise ValueError(f"{given!r} is not from 0 to {MAX_DSCP}, or a name like ef, af41 or cs1") from None


def size(value: object) -> int:
    if (count := _quantity(text(value), _BYTES)) is None:
        raise ValueError(f"{text(value)!r} is not a size; write it like 500MB or 2GiB")
    if count > MAX_NUMBER:
        raise ValueError(f"{text(value)!r} is over the limit of 2^64 bytes")
    return round(count)


def _quantity(given: str, units: Mapping[str, float]) -> float | None:
    match = _QUANTITY.fullmatch(given.lower())
    return float(match[1]) * units[match[2]] if match and match[2] in units else None


def interfaces(value: object) -> tuple[Interface, ...]:
    """One or more addresses with prefix lengths, as a list or parted by commas."""
    found = []
    for word in " ".join(entries(value)).replace(",", " ").split() if value != [] else ():
        try:
            found.append(ipaddress.ip_interface(word))
        except ValueError:
            raise ValueError(f"{word!r} is not an address like 10.9.0.1/24 or fd09::1/64") from None
        if "/" not in word:
            raise ValueError(f"{word!r} needs a prefix length, like 10.9.0.1/24 or fd09::1/64")
    return tuple(found)


def networks(value: object) -> tuple[Network, ...]:
    """One or more, as a list or parted by commas or spaces. A bare address is a network of one."""
    found = []
    for word in " ".join(items(value)).split() if value != [] else ():
        try:
            given = ipaddress.ip_interface(word)
        except ValueError:
            raise ValueError(
                f"{word!r} is not a network like 192.168.1.0/24, fd01::/64 or 0.0.0.0/0"
            ) from None
        if given.ip != given.network.network_address:
            raise ValueError(f"{word!r} is a host in a network; write {given.network} or {given.ip}")
        found.append(given.network)
    if len(found) > MAX_NETWORKS:
        raise ValueError(f"there are {len(found)} networks, and the limit is {MAX_NETWORKS}")
    return tuple(dict.fromkeys(found))


def fwmark(value: object) -> int:
    given = text(value).lower()
    if given in ("off", "none"):
        return 0
    if not re.fullmatch(r"0x[0-9a-f]{1,8}|0|[1-9][0-9]{0,9}", given) or int(given, 0) > MAX_FWMARK:
        raise ValueError(f"{text(value)!r} is not a number of 32 bits, like 4256 or 0x10a0")
    return int(given, 0)


def interface_name(value: object) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,14}", text(value)):
        raise ValueError(f"{text(value)!r} is not an interface name of 1 to 15 letters, digits or _.-")
    return text(value)


def interface_names(value: object) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(interface_name, items(value))))


def local_address(value: object, default_port: int | None = None) -> Address:
    """Where to listen. `:PORT` and `*:PORT` mean every address."""
    return _address(text(value), default_port)


def peer_listener(value: object) -> Address:
    """With port 0 the kernel picks one."""
    return _address(text(value), PEER_PORT, lowest_port=0)


def application_port(value: object, default_port: int | None = None) -> Address:
    """Where to listen for programs that hold no key. Other hosts get in only if an address says so."""
    given = text(value)
    return _address(f":{given}" if given.isdecimal() else given, default_port, default_host=LOOPBACK)


def http_address(value: object) -> Address | None:
    return None if text(value).lower() in ("off", "false") else application_port(value, METRICS_PORT)


def remote_address(value: object, default_port: int | None = None) -> Address:
    address = _address(text(value), default_port)
    if not address.host:
        raise ValueError(f"{text(value)!r} names no host")
    literal = address.literal
    if isinstance(literal, ipaddress.IPv6Address) and literal.is_link_local and not literal.scope_id:
        raise ValueError(f"a link-local address needs its interface, like [{literal}%wlan0]:{address.port}")
    return address


def _address(given: str, default_port: int | None, default_host: str = "", lowest_port: int = 1) -> Address:
    if given.isdecimal():
        raise ValueError(f"{given!r} is only a port; write HOST:PORT, like 127.0.0.1:{given}")
    if "://" in given:
        raise ValueError(f"{given!r} is a URL; write HOST:PORT alone")
    host, port = _split(given)
    if port is not None:
        try:
            address = Address(host, whole(port, lowest_port, MAX_PORT))
        except ValueError:
            raise ValueError(f"the port in {given!r} is not a number from 1 to {MAX_PORT}") from None
    elif default_port is not None:
        address = Address(host, default_port)
    else:
        raise ValueError(f"{given!r} has no port; write HOST:PORT, or [IPv6]:PORT")
    if host in ("", "*"):
        return address._replace(host="" if host else default_host)
    if address.is_group and "%" in host:
        interface_name(address.interface)
    elif not host.isprintable() or (address.literal is None and not _is_host_name(host)):
        raise ValueError(f"{host!r} is not a host name or an IP address")
    return address


def _split(given: str) -> tuple[str, str | None]:
    if bracketed := re.fullmatch(r"\[([^\]]+)\](?::(.*))?", given):
        return bracketed[1], bracketed[2]
    if given.count(":") == 1:
        host, port = given.split(":")
        return host.strip(), port
    return given, None


def _is_host_name(host: str) -> bool:
    # The resolver would take "10.0.1" for 10.0.0.1, which hides a typing error.
    return len(host) <= 253 and bool(_HOST_NAME.fullmatch(host)) and not host.replace(".", "").isdecimal()
