"""A tunnel's verdict, and the hops of each of its paths."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, get_args

from bncd.daemon.status import channel, words
from bncd.daemon.status.figures.figure import Figure, Report, read_all
from bncd.daemon.status.hops import TracedPath, flaws, loses
from bncd.daemon.status.tunnel_watch import Verdict
from bncd.daemon.status.verdict import Fault, State
from bncd.protocol.status import SubflowStatus
from bncd.protocol.trace import Hop, HopState

_REMARKS = {
    HopState.UNTOLD: "no figures",
    HopState.ONE_WAY: "one-way",
    HopState.SILENT: "silent",
    HopState.REFUSED: "tunnel refused",
    HopState.UNLINKED: "no link",
    HopState.ENDED: "no longer sent",
    HopState.UNREACHED: "beyond the break",
}


class PlacedHop(NamedTuple):
    hop: Hop
    ends: tuple[str, str]
    is_worst: bool
    is_crowded: bool


def traces(paths: Sequence[TracedPath], started: Iterable[SubflowStatus] = ()) -> list[Report]:
    return list(_traces(paths, {each.flow: each for each in started}))


def _traces(paths: Sequence[TracedPath], subflows: Mapping[bytes, SubflowStatus]) -> Iterator[Report]:
    names: Counter[str] = Counter()
    for path in paths:
        name = _name(path, paths)
        names[name] += 1
        subflow = subflows.get(path.flow)
        yield {
            "name": name if names[name] == 1 else f"{name} ({names[name]})",
            "path": subflow.name if subflow else None,
            "hops_behind": path.here,
            "in_use": path.is_in_use,
            "spare": path.is_spare and not path.broken,
            "hops": _hops(path),
            "channel": channel.describe(path.full_channel) if path.full_channel else None,
        }


def _name(path: TracedPath, paths: Sequence[TracedPath]) -> str:
    """By its ends and, if another has the same, by the first relay that they do not all share."""
    first, *relays, last = path.nodes
    if not (path.destination or path.is_mapped):  # it has never been told to its end
        return f"from {first} by {path.nodes[1]}"
    rivals = [each.nodes for each in paths if (each.nodes[0], each.nodes[-1]) == (first, last)]
    own = [relay for relay in relays if not all(relay in nodes for nodes in rivals)]
    return f"from {first} to {last} by {own[0]}" if own else f"from {first} to {last}"


def _hops(path: TracedPath) -> list[Report]:
    worst = path.worst
    return [
        read_all(HOP, PlacedHop(hop, path.ends_of(hop), hop is worst, path.is_crowded(hop)))
        for hop in path.hops
    ]


def _remark(placed: PlacedHop) -> str:
    hop = placed.hop
    limit = (
        "short of CPU"
        if hop.is_short_of_cpu
        else "channel full"
        if placed.is_crowded
        else "full" * hop.is_full
    )
    remark = _REMARKS.get(hop.state, "silent" if hop.is_stalled else "was silent" if hop.lapse else limit)
    return remark if hop.silence is None else f"{remark} for {words.duration(round(hop.silence))}"


def _is_up(hop: Hop) -> bool | None:
    return False if hop.is_broken else True if hop.state is HopState.UP else None


VERDICT: list[Figure[Verdict]] = [
    Figure("text", lambda verdict: verdict.text),
    Figure(
        "state",
        lambda verdict: verdict.state,
        "bncd_tunnel_state",
        "1 for the state that the verdict gives.",
        label="state",
        shape="choice",
        choices=get_args(State),
    ),
    Figure(
        "fault",
        lambda verdict: verdict.fault,
        "bncd_tunnel_fault",
        "1 for what the verdict blames.",
        label="fault",
        shape="choice",
        choices=get_args(Fault),
    ),
    Figure("ok", lambda verdict: verdict.is_ok),
    Figure("seconds", lambda verdict: verdict.seconds),
    Figure("offered_bytes_per_second", lambda verdict: verdict.offered),
    Figure("arrived_bytes_per_second", lambda verdict: verdict.arrived),
    Figure("delay_seconds", lambda verdict: verdict.delay),
    Figure("outages", lambda verdict: list(verdict.outages)),
]

HOP: list[Figure[PlacedHop]] = [
    Figure("number", lambda placed: placed.hop.number),
    Figure("from", lambda placed: placed.ends[0]),
    Figure("to", lambda placed: placed.ends[1]),
    Figure("state", lambda placed: placed.hop.state.name.lower()),
    Figure("up", lambda placed: _is_up(placed.hop), "bncd_hop_up", "0 for the hop at which a path stops."),
    Figure("broken", lambda placed: placed.hop.is_broken),
    Figure("worst", lambda placed: placed.is_worst),
    Figure("remark", _remark),
    Figure("flaws", lambda placed: words.joined(flaws(placed.hop))),
    Figure("early", lambda placed: placed.hop.is_early and not loses(placed.hop)),
    Figure(
        "loss", lambda placed: placed.hop.loss, "bncd_hop_loss_ratio", "Share of packets that a hop loses."
    ),
    Figure("burst", lambda placed: placed.hop.burst),
    Figure("rate_bytes_per_second", lambda placed: placed.hop.rate),
    Figure(
        "round_trip_seconds",
        lambda placed: placed.hop.round_trip,
        "bncd_hop_round_trip_seconds",
        "Round trip of a hop.",
    ),
    Figure("queue_seconds", lambda placed: placed.hop.queue),
    Figure("silent_seconds", lambda placed: placed.hop.silence if placed.hop.is_broken else None),
]
