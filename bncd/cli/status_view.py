"""A node's report in 80 columns, with what an operator asks first at the top."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import datetime, timedelta

from rich.console import Group, RenderableType
from rich.text import Text

from bncd.cli.cells import (
    NONE,
    Report,
    check_release,
    loss_cell,
    new_table,
    note,
    route_of,
    use_of,
    verdict_line,
)
from bncd.cli.coding_view import coding
from bncd.daemon.settings.summary import bit_rate
from bncd.daemon.status import words
from bncd.protocol.config import MAX_RATE

MOST_LINES, MOST_MEMBERS = 6, 20  # of one kind; a member of a mesh may have hundreds
_LIMITS = {
    "cap": "limited by its cap",
    "queue": "limited by a queue",
    "policer": "limited by a policer",
    "cpu": "limited by the CPU",
    "channel": "limited by the full channel",
    "none": "not limited",
}


def view(status: Report, before: Report | None = None, *, is_verbose: bool = False) -> RenderableType:
    """With an earlier report, a link's traffic is shown as rates; without, as totals."""
    check_release(status)
    seconds = status["uptime_seconds"] - before["uptime_seconds"] if before else 0.0
    earlier = before if before and seconds > 0 else {"links": []}
    return Group(
        *_heading(status),
        Text(),
        *verdicts(status),
        *_outages(status),
        *_shortened(list(_absent(status["mesh"])), is_verbose),
        *_shortened(list(map(_weak_link, status["weak_links"])), is_verbose),
        *_members(status["mesh"]),
        _tunnels(status["tunnels"]),
        _links(status["links"], {link["peer"]: link for link in earlier["links"]}, seconds),
        *_notes(status, is_verbose),
        *(coding(status) if is_verbose else ()),
    )


def verdicts(status: Report) -> Iterator[Text]:
    """With the causes of any drops that last."""
    yield from map(verdict_line, status["tunnels"])
    for problem in (*status["problems"], *(status.get("mesh") or {}).get("problems", ())):
        yield note("Problem", problem, "yellow")


def _shortened(lines: list[Text], is_verbose: bool) -> list[Text]:
    if is_verbose or len(lines) <= MOST_LINES:
        return lines
    return [*lines[:MOST_LINES], Text(f"  and {len(lines) - MOST_LINES} more; see --verbose")]


def _heading(status: Report) -> Iterator[Text]:
    mesh = status["mesh"] or {"name": "", "members": []}
    uptime = timedelta(seconds=int(status["uptime_seconds"]))
    yield Text.assemble(
        (f"bncd {status['version']} on {mesh['name'] or status['host']}", "bold"),
        f", listening on {status['listen']}, up {uptime}",
    )
    tunnels = [
        each for member in mesh["members"] if member["name"] == mesh["name"] for each in member["tunnels"]
    ]
    for subject, key in ("Addresses", "addresses"), ("Offers", "offers"):
        if listed := [each for tunnel in tunnels for each in tunnel[key]]:
            yield note(subject, ", ".join(listed))


def _outages(status: Report) -> Iterator[Text]:
    for tunnel in status["tunnels"]:
        yield from (note(tunnel["name"], text) for text in tunnel["verdict"]["outages"])


def _absent(mesh: Report | None) -> Iterator[Text]:
    """The latest to leave first."""
    for member in reversed(mesh["absent"]) if mesh else ():
        seconds = member["seen_seconds_ago"]
        ago = f"{'about ' * member['seen_before_restart']}{words.duration(seconds)} ago"
        moment = datetime.now() - timedelta(seconds=seconds)
        beyond = f", beyond {', '.join(member['neighbours'])}" if member["cut_off"] else ""
        yield note("Gone", f"{member['name']}, last seen {ago} ({moment:%d %b %H:%M:%S}){beyond}", "red")


def _weak_link(link: Report) -> Text:
    return note("Weak link", f"{link['from']} > {link['to']} {link['text']}", "yellow")


def _members(mesh: Report | None) -> Iterator[Text]:
    if not mesh:
        return
    nearest_first = sorted(mesh["members"], key=lambda member: (member["hops"] is None, member["hops"] or 0))
    names = [f"{member['name']} ({_distance(member['hops'])})" for member in nearest_first]
    more = [f"and {len(names) - MOST_MEMBERS} more"] if len(names) > MOST_MEMBERS else []
    yield note("Mesh", ", ".join(names[:MOST_MEMBERS] + more))
    if channel := mesh.get("channel"):
        yield Text.assemble(("Air", "bold"), ": ", (channel["text"], "yellow" if channel["full"] else ""))


def _distance(hops: int | None) -> str:
    return "too far" if hops is None else words.counted(hops, "hop") if hops else "this node"


def _tunnels(tunnels: list[Report]) -> RenderableType:
    if not tunnels:
        return Text()
    table = new_table(["Tunnel", "Role", "Next"], ["Sent", "Confirmed", "Shed", "Received", "Lost"])
    for tunnel in tunnels:
        role = "member" if tunnel["two_way"] else tunnel["role"]
        counts = (NONE if count is None else f"{count:,}" for count in _datagrams(tunnel))
        table.add_row(Text(tunnel["name"], "bold"), role, Text(tunnel["next"] or NONE), *counts)
    return table


def _datagrams(tunnel: Report) -> tuple[int | None, ...]:
    """For the table's columns, as far as this node knows."""
    if tunnel["role"] == "relay":
        return (None,) * 5
    confirmed, lost = tunnel["confirmed"], tunnel["lost"] + tunnel["given_up"]
    if tunnel["role"] == "source":
        confirmed = None if tunnel["verdict"]["arrived_bytes_per_second"] is None else confirmed
        lost = lost if tunnel["up"] else None  # an outage's are counted when it ends
    return tunnel["accepted"] - tunnel["merged"], confirmed, tunnel["shed"], tunnel["delivered"], lost


def _links(links: list[Report], earlier: dict[str, Report], seconds: float) -> RenderableType:
    """What a silent link has measured is old, and is left out."""
    if not links:
        return Text("No peer has called yet.\n")
    table = new_table(["Peer", "State"], ["Out", "In", "Loss out", "Loss in", "Round trip"])
    for link in links:
        old, round_trip = earlier.get(link["peer"], {}), link["round_trip_seconds"]
        traffic = [_traffic(link[way], old.get(way), seconds) for way in ("out", "in")]
        measured = [loss_cell(link[way]["loss"], is_early=link[way]["early"]) for way in ("out", "in")]
        measured.append(NONE if round_trip is None else words.delay(round_trip))
        name = Text(link["member"] or link["peer"], "bold")
        table.add_row(name, _state(link), *traffic, *(measured if link["up"] else [NONE] * len(measured)))
    return table


def _state(link: Report) -> Text:
    lack = Text("\nno forward secrecy" if link.get("forward_secrecy") is False else "", "yellow")
    if not link["feedback"] and not link["in"]["packets"]:
        return Text("one way") + lack
    if link["up"]:
        return Text("up", "green") + lack
    return Text(f"silent {words.duration(link['silent_seconds'])}", "red")


def _traffic(now: Report, old: Report | None, seconds: float) -> str:
    total = now["bytes"]
    if old:
        return bit_rate(max(0, total - old["bytes"]) / seconds)
    unit, scale = next((pair for pair in (("GB", 1e9), ("MB", 1e6)) if total >= pair[1]), ("kB", 1e3))
    return f"{total / scale:.1f} {unit}"


def _notes(status: Report, is_verbose: bool) -> Iterator[Text]:
    for tunnel in status["tunnels"]:
        name = tunnel["name"]
        yield from _shortened([note(name, text) for text in _routes(tunnel, is_verbose)], is_verbose)
        yield from (note(name, text) for text in _tunnel_notes(tunnel))
    for link in status["links"]:
        if is_verbose or link["limit"] != "none":
            way = f"{link['address'] or 'no address yet'}, MTU {link['mtu_bytes']}"
            yield note(link["member"] or link["peer"], f"{way}, {_rate(link)}" if link["up"] else way)
    heard = sum(link["in"].get("group_frames", 0) for link in status["links"])
    if frames := _counts({"sent": status.get("group_frames", 0), "heard": heard}):
        yield note("Group frames", frames)
    yield note("Dropped", _counts(status["dropped"]) or "nothing")
    if errors := _counts(status["send_errors"]):
        yield note("Send errors", errors)


def _tunnel_notes(tunnel: Report) -> Iterator[str]:
    if (path := tunnel["path"]) and tunnel["verdict"]["fault"] != "path":
        yield (
            f"{'reported' if path['reported'] else 'assumed'} path of {words.counted(path['hops'], 'hop')}, "
            f"room for up to {bit_rate(path['capacity_bytes_per_second'] or 0)}"
        )
    if dropped := _counts(tunnel["dropped"]):
        yield f"dropped at the application: {dropped}"


def _routes(tunnel: Report, is_verbose: bool) -> Iterator[str]:
    """A member has an idle route or two for each other that it has spoken to, and those are left out."""
    paths = tunnel["paths"]
    choices = {path["name"]: path for path in paths if len(paths) > 1}
    for trace in sorted(tunnel["traces"], key=lambda trace: not trace["in_use"]):
        line, path = f"{route_of(trace)}: {use_of(trace, paths)}", choices.get(trace["path"])
        if path and path["state"] != "down":
            room, delay = bit_rate(path["capacity_bytes_per_second"]), words.delay(path["delay_seconds"])
            yield f"{line}, room for up to {room}, {delay}"
        elif path or is_verbose or trace["in_use"] or not (trace["spare"] or tunnel["two_way"]):
            yield line


def _rate(link: Report) -> str:
    cap = link["rate_limit_bytes_per_second"]
    limit = link["limit"]
    parts = [bit_rate(capacity)] if (capacity := link["capacity_bytes_per_second"]) else []
    parts.append(_LIMITS.get(limit, f"limited by {limit}"))
    if cap < MAX_RATE and limit != "cap":
        parts.append(f"cap {bit_rate(cap)}")
    return ", ".join(parts)


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{reason} {count:,}" for reason, count in counts.items() if count)
