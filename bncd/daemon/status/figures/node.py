"""The figures of a whole node, which hold those of its tunnels and links."""

from __future__ import annotations

import platform
import socket
from functools import partial
from importlib.metadata import version

from bncd import field
from bncd.daemon.io.drops import ERROR_REASONS
from bncd.daemon.status.figures.figure import Figure, Report, by_reason, read_all
from bncd.daemon.status.figures.link import LINK
from bncd.daemon.status.figures.mesh import MESH
from bncd.daemon.status.figures.tunnel import TUNNEL
from bncd.daemon.status.figures.verdict import traces
from bncd.daemon.status.snapshot import Snapshot
from bncd.daemon.status.weak_links import weak_links
from bncd.reliable.questions import OUTCOMES

FORMAT = 1  # later releases add keys; a change to one that exists raises this

_VERSION = version("bncd")


def report(node: Snapshot) -> Report:
    """The long parts are left for `turns` to work out."""
    return read_all(NODE, node)


def _weak_links(node: Snapshot) -> list[Report]:
    paths = [*node.transit, *(path for tunnel in node.tunnels for path in tunnel.verdict.paths)]
    return [
        {"from": link.near, "to": link.far, "text": link.text, "label": link.label, "silent": link.is_silent}
        for link in weak_links(node.status, paths)
    ]


NODE: list[Figure[Snapshot]] = [
    Figure("format", lambda _: FORMAT),
    Figure("version", lambda _: _VERSION),
    Figure("python", lambda _: platform.python_version()),
    Figure("kernel", lambda _: field.kernel()),
    Figure("host", lambda _: socket.gethostname()),
    Figure("listen", lambda node: str(node.listen)),
    Figure("uptime_seconds", lambda node: node.uptime_seconds),
    Figure("problems", lambda node: [*map(str, node.causes), *node.refusals]),
    Figure("tunnels", lambda node: [partial(read_all, TUNNEL, tunnel) for tunnel in node.tunnels]),
    Figure("transit", lambda node: partial(traces, node.transit)),
    Figure("weak_links", lambda node: partial(_weak_links, node)),
    Figure("links", lambda node: [partial(read_all, LINK, link) for link in node.status.links]),
    Figure("mesh", lambda node: read_all(MESH, node.status.mesh) if node.status.mesh else None),
    Figure(
        "dropped",
        lambda node: node.dropped_packets,
        "bncd_packets_dropped_total",
        "Packets thrown away.",
        label="reason",
    ),
    Figure(
        "send_errors",
        lambda node: by_reason(node.socket_drops, (*ERROR_REASONS, "no_interface")),
        "bncd_send_errors_total",
        "Packets for peers that failed to go.",
        label="reason",
    ),
    Figure(
        "questions_asked",
        lambda node: {outcome: node.questions_asked.get(outcome, 0) for outcome in OUTCOMES},
        "bncd_questions_asked_total",
        "Times that this node asked another member for its status or metrics.",
        label="outcome",
    ),
    Figure(
        "questions_taken",
        lambda node: {outcome: node.questions_taken.get(outcome, 0) for outcome in (*OUTCOMES, "dropped")},
        "bncd_questions_taken_total",
        "Times that another member asked this node.",
        label="outcome",
    ),
    Figure(
        "group_frames", lambda node: node.status.group_frames, "bncd_group_frames_total", "Group frames sent."
    ),
    Figure(
        "planning",
        lambda node: node.status.planning,
        "bncd_planning_seconds",
        "Time spent planning blocks.",
        shape="timing",
    ),
    Figure(
        "refused_plans",
        lambda node: node.status.refused_plans,
        "bncd_plans_refused_total",
        "Plans of a user's scheme that were not valid.",
    ),
    Figure(
        "stalls",
        lambda node: node.stalls,
        "bncd_stalls_total",
        "Times that the process woke over a second late.",
    ),
    Figure(
        "reloads",
        lambda node: {result: node.reloads.get(result, 0) for result in ("ok", "failed")},
        "bncd_reloads_total",
        "Reloads of the settings.",
        label="result",
    ),
]
