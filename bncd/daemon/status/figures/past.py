"""The answer to `/history`: the last hour's figures and events."""

from __future__ import annotations

from functools import partial

from bncd.daemon.status.events import Events
from bncd.daemon.status.figures.figure import Report
from bncd.daemon.status.history import SPAN_SECONDS, STEP_SECONDS, last_hour
from bncd.daemon.status.recorder import STATES, Recorder


def past(recorder: Recorder, events: Events, uptime: float) -> Report:
    """Each series has a figure or null for each step, the oldest first."""
    steps = last_hour(recorder.recorded_at)
    return {
        "uptime_seconds": uptime,
        "step_seconds": STEP_SECONDS,
        "states": list(STATES),
        "tunnels": recorder.tunnels.read(steps),
        "links": recorder.links.read(steps),
        "events": [partial(event._asdict) for event in events.since(uptime - SPAN_SECONDS)],
    }
