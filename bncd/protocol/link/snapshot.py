"""What a node tells its shell of one link."""

from __future__ import annotations

from bncd.channel.estimator import MEASURED_PACKETS
from bncd.protocol.config import MAX_RATE, Route
from bncd.protocol.link.link import Link
from bncd.protocol.status import LinkAddress, LinkCounters, LinkStatus


def link_address(link: Link, route: Route, now: float) -> LinkAddress:
    heard_at, silence = link.liveness.heard_at, link.unanswered_seconds(now)
    return LinkAddress(link.name, route, link.config, link.is_inbound, link.is_up, heard_at, silence)


def link_status(link: Link, name: str, now: float, *, is_crowded: bool) -> LinkStatus:
    """`is_crowded` says that the link shares a radio channel which is full."""
    limit = link.limit(now)
    path, estimator, sender = link.path, link.reporter.estimator, link.sender
    transmitter, mtu = sender.transmitter, path.mtu_search.mtu
    counters = LinkCounters(
        packets_in=link.liveness.packets,
        packets_out=transmitter.packets,
        bytes_in=link.liveness.bytes,
        bytes_out=transmitter.bytes + transmitter.handshake_bytes,
        forwarded=transmitter.data_packets - transmitter.recoded,
        recoded=transmitter.recoded,
        redundant=link.redundant,
        group_in=link.group.frames_in,
        group_out=link.group.frames_out,
        backoffs=sender.throttle.backoffs,
        lateness=sender.pacer.lateness,
    )
    return LinkStatus(
        peer=name,
        member=link.member,
        address=str(link.route) if link.route else None,
        up=link.is_up,
        feedback=link.config.feedback,
        forward_secrecy=link.config.feedback if link.session.is_established else None,
        silent_seconds=now - link.liveness.heard_at,
        channel_in=estimator.channel if estimator.packets else None,
        channel_out=path.channel,
        loss_in=estimator.loss if estimator.packets else None,
        loss_out=path.loss,
        recent_loss_in=estimator.recent_loss,
        is_early_in=bool(estimator.loss) and estimator.packets < MEASURED_PACKETS,
        is_early_out=not link.is_loss_measured,
        round_trip_seconds=link.round_trip,
        rate_limit=link.config.cap(mtu) or (MAX_RATE if link.config.feedback else link.estimate.rate),
        rate=link.estimate.rate,
        capacity=link.capacity(now),
        limit="channel" if is_crowded and limit in ("none", "queue") else limit,
        mtu=mtu,
        queue_packets=sum(flow.queued for flow in link.scheduler.flows.values()),
        last_sequence=transmitter.last_sequence,
        counters=counters,
    )
