"""Settings and figures in words, for the log, `bncd check` and `bncd status`."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bncd.daemon.settings.schema import TunnelSettings
    from bncd.protocol.config import LinkConfig, NodeConfig


def bit_rate(bytes_per_second: float) -> str:
    bits = bytes_per_second * 8
    for unit, scale in (("Gbit/s", 1e9), ("Mbit/s", 1e6)):
        if bits >= scale:
            return f"{round(bits / scale, 2):g} {unit}"
    return f"{bits:.0f} bit/s" if 0 < bits < 1e3 else f"{round(bits / 1e3, 1):g} kbit/s"


def describe_tunnel(tunnel: TunnelSettings) -> str:
    ends = ["this program"] if tunnel.has_program else []
    if udp := tunnel.entrance or tunnel.target:
        ends.append(f"UDP {udp} from {tunnel.origin}" if tunnel.origin else f"UDP {udp}")
    ends += [f"TCP {address}" for address in (tunnel.tcp_entrance, tunnel.tcp_server) if address]
    if tunnel.tun:
        ends.append(" ".join(["interface", tunnel.tun, *map(str, tunnel.tun_address)]))
        for verb, networks in (("routing", tunnel.route), ("offering", tunnel.offer)):
            ends[-1] += f" {verb} {' '.join(map(str, networks))}" if networks else ""
        ends[-1] += " splitting TCP" if tunnel.tcp == "split" else ""
    if tunnel.inbox:
        ends.append(f"folder {tunnel.inbox}")

    joint = " or " if tunnel.role == "relay" else " and "  # a relay only fails over
    onward = joint.join(tunnel.next or tunnel.to)
    way = {
        "source": f"from {' and '.join(ends)} to {onward}",
        "relay": f"to {onward}",
        "destination": f"to {' and '.join(ends)}",
    }[tunnel.role]
    scheme = tunnel.scheme if tunnel.top_ups else f"{tunnel.scheme} without top-ups"
    way += ", with a tunnel key" if tunnel.tunnel_key_file and tunnel.role != "relay" else ""
    return f"{tunnel.role} {way}, latency {tunnel.latency:g} s, {scheme}, {tunnel.delivery}"


def describe_member(config: NodeConfig, discover: tuple[str, ...]) -> str:
    finding = f", which finds neighbours on {', '.join(discover)}" if discover else ""
    routing = "; it follows the kernel's routes" if config.routing == "kernel" else ""
    kind = "an invited member" if config.invitation else "a member"
    if config.invitation and len(keys := config.inbound_link.keys) > 1:
        calls_with = "its invitation" if keys[0] == config.invitation.secret else "a shared key"
        routing += f"; it calls with {calls_with}, and still lets in all who have a shared key of its file"
    return f"{kind} named {config.name}{finding}{routing}"


def describe_rate(link: LinkConfig) -> str:
    if (rate := link.rate) is None:
        return "rate auto" if link.feedback else "rate auto, which is 10 Mbit/s with feedback off"
    cap = bit_rate(rate.per_second) if rate.unit == "bytes" else f"{rate.per_second:g} packets/s"
    return f"{cap} at most" if link.feedback else cap


def describe_link(link: LinkConfig) -> str:
    parts = [
        *([f"through {link.interface}"] if link.interface else []),
        *(["metered"] if link.metered else []),
        describe_rate(link),
        f"MTU {link.mtu}",
        f"feedback {'on' if link.feedback else 'off'}",
        f"assumed loss {link.channel.loss:.1%}",
        *([] if link.baum_welch else ["bursts ignored"]),
        *(["exact pacing"] if link.pacing == "exact" else []),
        f"keepalive {link.keepalive:g} s",
        *([f"DSCP {link.dscp}"] if link.dscp else []),
        "no key" if not any(link.keys[0]) else "1 key" if len(link.keys) == 1 else f"{len(link.keys)} keys",
    ]
    return ", ".join(parts)
