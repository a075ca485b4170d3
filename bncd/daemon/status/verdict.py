"""Says in one sentence whether a tunnel's data arrives and, if not, where it stops and why."""

from __future__ import annotations

from typing import Literal, NamedTuple

from bncd.daemon.settings.summary import bit_rate
from bncd.daemon.status import causes, channel, words
from bncd.daemon.status.evidence import Evidence
from bncd.daemon.status.hops import TracedPath, badness, flaws
from bncd.daemon.status.traffic import Tally
from bncd.protocol.latency import USABLE_SHARE
from bncd.protocol.trace import HopState

STARTING_SECONDS = 5.0  # as long as a source waits for a destination that has answered before
DOUBTFUL_SECONDS = 12.0  # harsh hops lose the answers for this long at times, while each hop works
CONFIRMING_SECONDS = 3.0  # beyond the latency, for word of a delivery to come back
SILENT_SENDER_SECONDS = 30.0  # after which data that never arrived says little of the present
NOTABLE_SHARE = 0.01  # of the datagrams, as in the alerts
NOBODY = "nobody is sending"

# From the best to the worst.
State = Literal["idle", "delivering", "relaying", "unconfirmed", "starting", "waiting", "degraded", "failing"]
Fault = Literal["none", "path", "application", "latency", "loss", "overload", "channel"]

NOT_DELIVERING: tuple[State, ...] = ("starting", "waiting", "failing")


class Finding(NamedTuple):
    state: State
    text: str  # a sentence or, if the tunnel is failing or waiting, its cause
    fault: Fault = "none"
    seconds: float = 0.0  # for which it is known to have been so
    place: int = 0  # the number of the hop at which a path stops
    is_lapse: bool = False  # a brief silence explains it, and the log has that as an outage


def judge(evidence: Evidence) -> Finding:
    by_role = {"source": _at_source, "relay": _at_relay, "destination": _at_destination}
    finding = by_role[evidence.tunnel.role](evidence)
    problem = max(evidence.surroundings.problems, key=lambda problem: problem.stops_data, default=None)
    if problem and problem.stops_data:
        return Finding("failing", problem.text, "application")
    if problem and finding.fault == "none" and finding.state not in NOT_DELIVERING:
        return Finding("degraded", f"{finding.text.removesuffix('.')}, but {problem.text}.", "application")
    return finding


def _at_source(evidence: Evidence) -> Finding:
    recent = evidence.traffic.recent
    if evidence.is_answered is False:
        return _unanswered(evidence)
    if (stopped := _stopped(evidence)) and not _answers_across(evidence, stopped):
        return stopped
    if fault := _dead_application(evidence) or _too_slow(evidence):
        return fault
    if evidence.is_answered is None:
        sending = f"Sending {bit_rate(recent.per_second(recent.offered_bytes))}" if recent.offered else "Idle"
        if recent.shed > NOTABLE_SHARE * recent.offered:
            return _overloaded(evidence, sending, min(recent.shed / (recent.offered or 1), 1.0))
        return Finding(
            "unconfirmed", f"{sending}; nothing confirms delivery, since {_why_unconfirmed(evidence)}."
        )
    if swallowed := _swallowed(evidence):
        return swallowed
    if recent.arrived:
        return _delivering(evidence, f"Delivering {_flow(evidence, f'to {evidence.target}')}", recent)
    if recent.offered:
        text = f"Ready: {evidence.target_answers}, and the first data is on its way"
    else:
        text = f"Idle: {evidence.target_answers}, and the application sends nothing"
    return _unless_partly_broken(evidence, "idle", text)


def _at_relay(evidence: Evidence) -> Finding:
    if fault := _stopped(evidence) or _dead_application(evidence):
        return fault
    recent, way = evidence.traffic.recent, f"from {evidence.origin} to {evidence.target}"
    if evidence.whole_paths and recent.arrived:
        rate = words.counted(recent.per_second(recent.arrived), "packet")
        return _unless_partly_broken(evidence, "relaying", f"Relaying {rate} a second {way}")
    if evidence.whole_paths:
        return _unless_partly_broken(evidence, "idle", f"Idle: no data comes on the path {way}")
    onward = evidence.surroundings.onward
    if onward and not any(link.up for link in onward) and evidence.age > STARTING_SECONDS:
        link = min(onward, key=lambda link: link.silent_seconds)
        cause = f"no source is heard, and the next hop, {link.peer}, does not answer"
        return Finding("failing", cause, "path", link.silent_seconds)
    return _without_source(evidence)


def _at_destination(evidence: Evidence) -> Finding:
    if evidence.trouble:
        return Finding("failing", f"data gets here, but {_explain(evidence.trouble)}", "application")
    if stopped := _stopped(evidence):
        return stopped
    received, sent, ways = evidence.traffic.recent, evidence.sending.recent, {}
    if received.arrived and (evidence.whole_paths or not evidence.paths):
        ways[_flow(evidence, f"from {evidence.origin}")] = received
    if sent.arrived and evidence.targets:
        rate = sent.per_second(sent.offered_bytes) * max(1 - sent.missing_share, 0.0)
        ways[f"{bit_rate(rate)} to {evidence.target}"] = sent
    if ways:
        worse = max(ways.values(), key=lambda tally: tally.missing_share)
        return _delivering(evidence, f"Delivering {', and '.join(ways)}", worse)
    if any(path.here for path in evidence.whole_paths):
        idle = f"no data comes on the path from {evidence.origin}"
        return _unless_partly_broken(
            evidence, "idle", f"Idle: {NOBODY if evidence.surroundings.is_two_way else idle}"
        )
    return _without_source(evidence)


# Where nothing arrives


def _unanswered(evidence: Evidence) -> Finding:
    silence = evidence.tunnel.answers.silent_seconds if evidence.tunnel.answers else None
    if silence is None and evidence.age < STARTING_SECONDS:
        return Finding("starting", "Starting: the destination has not answered yet.")
    is_whole = any(path.destination and not path.first(HopState.UNTOLD) for path in evidence.whole_paths)
    if is_whole and silence is not None and silence < DOUBTFUL_SECONDS:
        text = f"The destination has not answered for {words.duration(silence)}, but no hop is broken."
        return Finding("unconfirmed", text)
    paths = evidence.broken_paths or evidence.paths
    reasons = [_stops(paths)] if evidence.broken_paths else evidence.surroundings.out_of_reach
    cause = reasons[0] if reasons else _stops(paths) if paths else "there is no way to the destination"
    return Finding("failing", cause, "path", evidence.age if silence is None else silence, _place(paths))


def _stopped(evidence: Evidence) -> Finding | None:
    paths = evidence.broken_paths
    if not paths or evidence.whole_paths:
        return None
    silence = min(path.broken.silence or 0.0 for path in paths if path.broken)
    return Finding("failing", _stops(paths), "path", silence, _place(paths))


def _answers_across(evidence: Evidence, stopped: Finding) -> bool:
    """When a break mends, the destination's answers may come before the news of that hop."""
    answers = evidence.tunnel.answers
    if not answers or not evidence.is_answered or answers.silent_seconds is None:
        return False
    return answers.silent_seconds < min(stopped.seconds, CONFIRMING_SECONDS)


def _stops(paths: list[TracedPath]) -> str:
    subject = "the path" if len(paths) == 1 else f"all {len(paths)} paths are down, and the first"
    return f"{subject} {paths[0].where_it_stops()}"


def _place(paths: list[TracedPath]) -> int:
    return next((path.broken.number for path in paths if path.broken), 0)


def _dead_application(evidence: Evidence) -> Finding | None:
    troubles = [path.destination.trouble if path.destination else "" for path in evidence.whole_paths]
    if not troubles or not all(troubles):
        return None
    return Finding("failing", f"data reaches {evidence.target}, but {_explain(troubles[0])}", "application")


def _too_slow(evidence: Evidence) -> Finding | None:
    path, latency = evidence.tunnel.path, evidence.surroundings.latency
    if not path or not path.reported or path.delay_seconds < USABLE_SHARE * latency:
        return None
    if evidence.is_answered and evidence.traffic.recent.arrived:
        return None
    cause = (
        f"the path takes {words.delay(path.delay_seconds)}, and --latency allows "
        f"{words.delay(latency)}, so all data is given up; raise --latency"
    )
    return Finding("failing", cause, "latency")


def _swallowed(evidence: Evidence) -> Finding | None:
    """The destination answers, and yet gets nothing."""
    traffic, now = evidence.traffic, evidence.now
    waited = now - traffic.unconfirmed_since
    if (
        waited < evidence.surroundings.latency + CONFIRMING_SECONDS
        or now - traffic.offered_at > SILENT_SENDER_SECONDS
    ):
        return None
    latency = words.delay(evidence.surroundings.latency)
    cause = f"{evidence.target_answers}, but no data gets there within {latency}{_remedy(evidence)}"
    return Finding("failing", cause, "loss", waited)


def _without_source(evidence: Evidence) -> Finding:
    if not evidence.surroundings.expects_source:
        return Finding("idle", f"Idle: {NOBODY}.")
    for path in evidence.paths:
        if (hop := path.broken) and hop.state is HopState.SILENT:
            return Finding(
                "waiting",
                f"no source is heard, since the path {path.where_it_stops()}",
                "none",
                hop.silence or 0.0,
            )
    return Finding("waiting", "no source is heard")


def _why_unconfirmed(evidence: Evidence) -> str:
    for path in evidence.whole_paths:
        if hop := path.first(HopState.ONE_WAY):
            return f"{path.place(hop)}, is one-way"
    return "the path is one-way"


# Where data arrives


def _flow(evidence: Evidence, way: str) -> str:
    traffic = evidence.traffic
    delay = "" if traffic.delay is None else f" with a delay of {words.delay(traffic.delay)}"
    return f"{bit_rate(traffic.arrived or 0)} {way}{delay}"


def _delivering(evidence: Evidence, text: str, recent: Tally) -> Finding:
    missing, is_short = words.percent(recent.missing_share), recent.missing_share > NOTABLE_SHARE
    if evidence.lapse and (is_short or not evidence.is_moving):
        path, hop = evidence.lapse
        loss = f"{missing} is lost, since " if is_short else ""
        text = f"{text}, but {loss}{path.place(hop)}, {flaws(hop)[0]}."
        return Finding("degraded", text, "path", is_lapse=True)
    if recent.shed_share > max(NOTABLE_SHARE, recent.lost_share):
        return _overloaded(evidence, text, recent.missing_share)
    if recent.lost_share > NOTABLE_SHARE:
        return Finding(
            "degraded",
            f"{text}, but {missing} is lost on the way{_remedy(evidence)}.",
            "channel" if evidence.is_crowded_out else "loss",
        )
    return _unless_partly_broken(evidence, "delivering", text)


def _overloaded(evidence: Evidence, text: str, share: float) -> Finding:
    text += f", but {words.percent(share)} is dropped, since more is offered than the path carries"
    leaving = [path for path in evidence.chosen_paths if not path.here]
    narrowest = (f"; the narrowest is {path.describe(hop)}" for path in leaving if (hop := path.narrowest))
    cause = _starved(evidence) or _crowded(evidence) or _bottleneck(evidence) or next(narrowest, "")
    return Finding("degraded", f"{text}{cause}.", "channel" if evidence.is_crowded_out else "overload")


def _unless_partly_broken(evidence: Evidence, state: State, text: str) -> Finding:
    if evidence.whole_paths and (broken := evidence.broken_paths):
        total = len(broken) + len(evidence.whole_paths)
        count = f"one of {total} paths"
        if len(broken) > 1:
            count = f"{len(broken)} of {total} paths are down, and the first"
        return Finding("degraded", sentence(f"{text}, but {count} {broken[0].where_it_stops()}"), "path")
    if reasons := evidence.surroundings.out_of_reach:
        return Finding("degraded", sentence(f"{text}, but {reasons[0]}"), "path")
    if evidence.tunnel.answers and 0 < evidence.tunnel.answers.answering_share < 1:
        return Finding("degraded", f"{text}, but not every destination answers.", "path")
    for path in evidence.whole_paths:
        if path.destination and path.destination.trouble:
            cause = _explain(path.destination.trouble)
            return Finding("degraded", sentence(f"{text}, but at {path.nodes[-1]} {cause}"), "application")
    if evidence.full_channel and evidence.is_crowded_out and state != "idle":
        return Finding("degraded", f"{text}, but {channel.describe(evidence.full_channel)}.", "channel")
    return Finding(state, f"{text}{_crowded(evidence) or _bottleneck(evidence)}.")


def _bottleneck(evidence: Evidence) -> str:
    full = (path.describe(hop) for path in evidence.paths if path.is_in_use and (hop := path.bottleneck))
    return next((f"; the narrowest is {each}" for each in full), "")


def _crowded(evidence: Evidence) -> str:
    return f"; {channel.describe(use)}" if (use := evidence.full_channel) else ""


def _starved(evidence: Evidence) -> str:
    names = (
        path.ends_of(hop)[0] for path in evidence.whole_paths for hop in path.hops if hop.is_short_of_cpu
    )
    return next((f"; {name} is short of CPU" for name in names), "")


def _remedy(evidence: Evidence) -> str:
    if starved := _starved(evidence):
        return starved
    if evidence.is_crowded_out:
        return _crowded(evidence)
    if marked := [(path, hop) for path in evidence.chosen_paths if (hop := path.worst) and flaws(hop)]:
        path, hop = max(marked, key=lambda each: badness(each[1]))
        cure = "send less" if hop.is_full else "mend it"
        advice = "" if hop.lapse else f"; {cure}, or raise --latency at the source"
        return f", most likely at {path.describe(hop)}{advice}"
    delay = evidence.traffic.delay
    if delay is None or delay > evidence.surroundings.latency / 2:
        return _crowded(evidence) or "; raise --latency at the source"
    return _crowded(evidence) or ", though no hop shows a fault now"


def _explain(trouble: str) -> str:
    return causes.OF_ENDPOINTS.get(trouble, f"it is dropped there as '{trouble}'; see that node's log")


def sentence(text: str) -> str:
    return text if text.endswith("?") else f"{text}."
