"""The figures of a member's mesh. The map is in the JSON alone, or each node would export every link."""

from __future__ import annotations

from functools import partial

from bncd.daemon.io.roster_file import seconds_since
from bncd.daemon.status import channel
from bncd.daemon.status.figures.figure import Figure, Report, read_all
from bncd.daemon.status.weak_links import UNSTEADY
from bncd.protocol.status import AirUser, ChannelUse, MappedLink, MemberStatus, MeshStatus, Sighting


def _member(member: MemberStatus) -> Report:
    return {
        "name": member.name,
        "hops": None if member.route is None else len(member.route),
        "route": None if member.route is None else list(member.route),
        **_announced(member),
        "links": [_link(neighbour, link) for neighbour, link in member.links.items()],
    }


def _absentees(mesh: MeshStatus) -> list[partial[Report]]:
    present = {member.name for member in mesh.members}
    return [partial(_absent, member, present) for member in mesh.absent]


def _absent(member: Sighting, present: set[str]) -> Report:
    return {
        "name": member.name,
        "hops": member.hops,
        **_announced(member),
        "neighbours": list(member.neighbours),
        "cut_off": bool(member.neighbours) and not any(name in present for name in member.neighbours),
        "seen_seconds_ago": round(seconds_since(member), 1),
        "seen_before_restart": member.date is not None,
    }


def _announced(member: MemberStatus | Sighting) -> Report:
    return {
        "release": member.build.release,
        "settings_digest": member.build.settings.hex(),
        "tunnels": [
            {
                "name": name,
                "addresses": list(map(str, ending.addresses)),
                "offers": list(map(str, ending.offers)),
            }
            for name, ending in member.tunnels.items()
        ],
    }


def _link(neighbour: str, link: MappedLink) -> Report:
    return {
        "to": neighbour,
        "state": "unsteady" if link.fading >= UNSTEADY and not link.state else link.state.name.lower(),
        "measured": link.is_measured,
        "metered": link.is_metered,
        "loss": round(link.loss, 3),
        "recent_loss_in": None if link.recent_loss_in is None else round(link.recent_loss_in, 3),
        "rate_bytes_per_second": round(link.rate),
        "delay_seconds": round(link.delay, 4),
        "fading_ratio": round(link.fading, 3),
        "radio": bool(link.radio),
        "air_ratio": round(link.air, 3),
    }


def _user(user: AirUser) -> Report:
    return {
        "from": user.member,
        "to": user.to,
        "air_ratio": round(user.air, 3),
        "rate_bytes_per_second": round(user.rate),
        "priority": user.priority.name.lower(),
    }


CHANNEL: list[Figure[ChannelUse]] = [
    Figure("text", channel.describe),
    Figure("full", lambda use: use.is_full, "bncd_channel_full", "1 while the radio channel is the limit."),
    Figure("air_ratio", lambda use: use.air, "bncd_channel_air_ratio", "Share of the air that members take."),
    Figure(
        "members",
        channel.air_by_member,
        "bncd_channel_member_air_ratio",
        "Share of the air that one member takes.",
        label="member",
    ),
    Figure("links", lambda use: list(map(_user, use.users))),
]

MESH: list[Figure[MeshStatus]] = [
    Figure("name", lambda mesh: mesh.name),
    Figure("problems", lambda mesh: list(mesh.problems)),
    Figure(
        "neighbours", lambda mesh: [{"name": name, "peer": peer} for name, peer in mesh.neighbours.items()]
    ),
    Figure("channel", lambda mesh: read_all(CHANNEL, mesh.channel) if mesh.channel else None),
    Figure("members", lambda mesh: [partial(_member, member) for member in mesh.members]),
    Figure("absent", _absentees),
    Figure(
        "member_count",
        lambda mesh: len(mesh.members),
        "bncd_mesh_members",
        "Members in reach, with this one.",
    ),
    Figure(
        "absent_count",
        lambda mesh: len(mesh.absent),
        "bncd_mesh_absent_members",
        "Members that were seen, and are out of reach.",
    ),
    Figure(
        "neighbour_count", lambda mesh: len(mesh.neighbours), "bncd_mesh_neighbours", "Members one link away."
    ),
    Figure(
        "problem_count",
        lambda mesh: len(mesh.problems),
        "bncd_mesh_problems",
        "Conflicts of names or addresses, and other faults of the mesh.",
    ),
    Figure("records", lambda mesh: mesh.records, "bncd_mesh_records_total", "New records put on the map."),
]
