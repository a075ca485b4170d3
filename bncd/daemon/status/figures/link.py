"""The figures of a link, and of each of its directions."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, get_args

from bncd.channel import Channel
from bncd.daemon.status.figures.figure import Figure, Report, read_all
from bncd.protocol.status import Limit, LinkStatus


class Direction(NamedTuple):
    """One way of a link."""

    packets: int
    bytes: int
    group_frames: int
    loss: float | None
    channel: Channel | None
    is_early: bool


def _fitted(name: str) -> Callable[[Direction], object]:
    return lambda way: getattr(way.channel, name) if way.channel else None


def _inward(link: LinkStatus) -> Report:
    counters = link.counters
    return read_all(
        DIRECTION,
        Direction(
            counters.packets_in,
            counters.bytes_in,
            counters.group_in,
            link.loss_in,
            link.channel_in,
            link.is_early_in,
        ),
    )


def _outward(link: LinkStatus) -> Report:
    counters = link.counters
    return read_all(
        DIRECTION,
        Direction(
            counters.packets_out,
            counters.bytes_out,
            counters.group_out,
            link.loss_out,
            link.channel_out,
            link.is_early_out,
        ),
    )


LINK: list[Figure[LinkStatus]] = [
    Figure("peer", lambda link: link.peer),
    Figure("member", lambda link: link.member or None),
    Figure("address", lambda link: link.address),
    Figure("up", lambda link: link.up, "bncd_link_up", "1 while the link is up."),
    Figure("feedback", lambda link: link.feedback, "bncd_link_feedback", "0 on a one-way link."),
    Figure(
        "forward_secrecy",
        lambda link: link.forward_secrecy,
        "bncd_link_forward_secrecy",
        "0 where the key file alone opens a recording of the link.",
    ),
    Figure(
        "silent_seconds",
        lambda link: link.silent_seconds,
        "bncd_link_silent_seconds",
        "Time since the peer was heard.",
    ),
    Figure("in", _inward),
    Figure("out", _outward),
    Figure(
        "data_packets",
        lambda link: {"forwarded": link.counters.forwarded, "recoded": link.counters.recoded},
        "bncd_link_data_packets_total",
        "Data packets sent.",
        label="kind",
    ),
    Figure(
        "redundant_packets",
        lambda link: link.counters.redundant,
        "bncd_link_redundant_packets_total",
        "Packets received that added no rank.",
    ),
    Figure(
        "round_trip_seconds",
        lambda link: link.round_trip_seconds,
        "bncd_link_round_trip_seconds",
        "Round trip to the peer.",
    ),
    Figure(
        "rate_limit_bytes_per_second",
        lambda link: link.rate_limit,
        "bncd_link_rate_limit_bytes_per_second",
        "The cap; 10 Gbit/s if there is none.",
    ),
    Figure(
        "rate_bytes_per_second", lambda link: link.rate, "bncd_link_rate_bytes_per_second", "The rate found."
    ),
    Figure("capacity_bytes_per_second", lambda link: link.capacity),
    Figure(
        "limit",
        lambda link: link.limit,
        "bncd_link_limit",
        "1 for what holds the link's rate down.",
        label="limit",
        shape="choice",
        choices=get_args(Limit),
    ),
    Figure(
        "backoffs",
        lambda link: link.counters.backoffs,
        "bncd_link_backoffs_total",
        "Times that the link lowered its rate.",
    ),
    Figure("mtu_bytes", lambda link: link.mtu, "bncd_link_mtu_bytes", "Largest IP packet in use."),
    Figure(
        "queue_packets",
        lambda link: link.queue_packets,
        "bncd_link_queue_packets",
        "Packets planned and not yet sent.",
    ),
    Figure(
        "pacing_lateness",
        lambda link: link.counters.lateness,
        "bncd_link_pacing_lateness_seconds",
        "How late the pacer woke.",
        shape="timing",
    ),
    Figure("last_sequence", lambda link: list(link.last_sequence)),
]

DIRECTION: list[Figure[Direction]] = [
    Figure("packets", lambda way: way.packets, "bncd_link_packets_total", "Packets of every kind."),
    Figure("bytes", lambda way: way.bytes, "bncd_link_bytes_total", "IP bytes."),
    Figure(
        "group_frames",
        lambda way: way.group_frames,
        "bncd_link_group_frames_total",
        "Group frames that were heard from the peer, or that stood in for packets to it.",
    ),
    Figure("loss", lambda way: way.loss, "bncd_link_loss_ratio", "Recent share of packets lost."),
    Figure("early", lambda way: way.is_early),
    Figure("burst", _fitted("burst"), "bncd_link_burst_packets", "Mean length of a run of losses."),
    Figure("p", _fitted("p"), "bncd_link_ge_p", "Gilbert-Elliott fit: chance of going from good to bad."),
    Figure("q", _fitted("q"), "bncd_link_ge_q", "Gilbert-Elliott fit: chance of going from bad to good."),
    Figure("g", _fitted("g"), "bncd_link_ge_g", "Gilbert-Elliott fit: loss in the good state."),
    Figure("b", _fitted("b"), "bncd_link_ge_b", "Gilbert-Elliott fit: loss in the bad state."),
]
