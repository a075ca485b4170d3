"""Every setting, with its type and default. A flag, a variable and a key of the file share one name."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationInfo, field_validator

from bncd.channel import Channel
from bncd.daemon.settings import values
from bncd.daemon.settings.values import METRICS_PORT, PEER_PORT, Address, Interface
from bncd.protocol import config
from bncd.protocol.config import LinkConfig, Rate, Scheme, TunnelConfig

Order = Literal["ordered", "immediate"]

DEFAULT_METRICS = Address("127.0.0.1", METRICS_PORT)
_LINK, _TUNNEL = LinkConfig(keys=()), TunnelConfig()  # the protocol owns the defaults


class SettingsError(Exception):
    """The text is one line that names the setting and the cause."""

    def __init__(self, text: str) -> None:
        # It may quote anything that was typed.
        super().__init__("".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text))


def _parsed(parse: Callable[..., object], **options: object) -> PlainValidator:
    bound = partial(parse, **options)
    return PlainValidator(lambda value: bound(value))


def _path(value: object, info: ValidationInfo) -> Path:
    folder: Path = info.context["folder"] if info.context else Path()
    return folder / values.path(value)


def _channel(value: object) -> Channel:
    return Channel.parse(values.text(value))


def _metrics(value: object) -> Address | None:
    if values.text(value).lower() in ("off", "false"):
        return None
    return values.local_address(value, METRICS_PORT)


FilePath = Annotated[Path | None, PlainValidator(_path)]
Switch = Annotated[bool, _parsed(values.switch)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, arbitrary_types_allowed=True, defer_build=True)

    def given(self) -> dict[str, Any]:
        """The settings that were stated, as opposed to defaults."""
        return {key: getattr(self, key) for key in self.model_fields_set}


class LinkSettings(Table):
    key_file: FilePath = None
    rate: Annotated[Rate, _parsed(values.rate)] = _LINK.rate
    mtu: Annotated[int, _parsed(values.whole, low=config.MIN_MTU, high=config.MAX_MTU)] = _LINK.mtu
    feedback: Switch = _LINK.feedback
    channel: Annotated[Channel, _parsed(_channel)] = _LINK.channel


class PeerSettings(LinkSettings):
    address: Annotated[Address | None, _parsed(values.remote_address, default_port=PEER_PORT)] = None


class RoleSettings(Table):
    """What makes a node a tunnel's source, relay or destination."""

    next: Annotated[str | None, _parsed(values.text)] = None
    app_listen: Annotated[Address | None, _parsed(values.local_address)] = None
    app_target: Annotated[Address | None, _parsed(values.remote_address)] = None
    tun: Annotated[str | None, _parsed(values.interface_name)] = None
    tun_address: Annotated[tuple[Interface, ...], _parsed(values.interfaces)] = ()
    receive_dir: FilePath = None


class TunnelOptions(Table):
    """At the top of the file, these are the defaults of every tunnel."""

    latency: Annotated[float, _parsed(values.latency)] = _TUNNEL.latency
    delivery: Annotated[Order, _parsed(values.choice, choices=get_args(Order))] = "ordered"
    scheme: Annotated[Scheme, _parsed(values.choice, choices=get_args(Scheme))] = _TUNNEL.scheme
    batch_size: Annotated[int | None, _parsed(values.whole, low=1, high=config.MAX_BATCH_SIZE)] = None
    block_size: Annotated[int | None, _parsed(values.whole, low=1, high=config.MAX_BLOCK_SIZE)] = None
    block_packets: Annotated[int | None, _parsed(values.whole, low=1, high=config.MAX_BLOCK_PACKETS)] = None
    hops: Annotated[int, _parsed(values.whole, low=1, high=config.MAX_HOPS)] = _TUNNEL.hops
    receive_limit: Annotated[int | None, _parsed(values.size)] = None


class TunnelSettings(RoleSettings, TunnelOptions):
    @property
    def role(self) -> Literal["source", "relay", "destination"]:
        if self.next is None:
            return "destination"
        return "source" if self.app_listen or self.tun else "relay"

    @property
    def entrance(self) -> Address | None:
        """`app_listen`, where the role uses it. The next two are alike."""
        return self.app_listen if self.next else None

    @property
    def target(self) -> Address | None:
        return None if self.next else self.app_target

    @property
    def inbox(self) -> Path | None:
        return None if self.next else self.receive_dir


Name = Annotated[str, _parsed(values.name)]


class Settings(LinkSettings, RoleSettings, TunnelOptions):
    listen: Annotated[Address, _parsed(values.local_address, default_port=PEER_PORT)] = Address("", PEER_PORT)
    metrics: Annotated[Address | None, _parsed(_metrics)] = DEFAULT_METRICS
    insecure: Switch = False
    tunnel: Name = "default"
    peers: dict[Name, PeerSettings] = {}
    tunnels: dict[Name, TunnelSettings] = {}

    @field_validator("peers", "tunnels", mode="before")
    @classmethod
    def _bounded(cls, tables: object, info: ValidationInfo) -> object:
        limit = config.MAX_PEERS if info.field_name == "peers" else config.MAX_TUNNELS
        if isinstance(tables, dict) and len(tables) > limit:
            raise ValueError(f"there are {len(tables)}, and the limit is {limit}")
        return tables
