"""Impairs one end of a link, so that it carries and queues the same as a modelled one, on any kernel.

tbf meters what leaves. What arrives is then lost and delayed by netem, or where there is none, lost by
nftables. netem alone would drop before it meters, so that a lost packet took none of the link's time.
"""

from __future__ import annotations

import json
import os
import re
from contextlib import suppress
from functools import cache

from bncd.channel import Channel
from bncd.lab.kernel.conditions import Conditions, divide_for_netem
from bncd.lab.machine import LabError, Machine

NO_NETEM = "this kernel has no netem, or no ifb to run it on, so no delay is added"
NO_SEED = "the seed has no effect, since only netem takes one, and only in a newer tc and kernel than these"
NETEM_LIMIT = "100000"  # of delayed packets; netem's own 1,000 would add loss to a long, fast link
MILLION = 1_000_000


@cache
def has_netem(machine: Machine) -> bool:
    return bool(_try_netem(machine))


@cache
def takes_seed(machine: Machine) -> bool:
    """An old tc refuses the word, and an old kernel ignores it."""
    return " seed 1" in _try_netem(machine, "seed", "1")


def _try_netem(machine: Machine, *words: str) -> str:
    """What tc shows of such a netem, on a device that carries nothing. Empty if there can be none."""
    device = f"probe{os.getpid()}"
    try:
        machine.output("ip", "link", "add", device, "type", "ifb")
        _redirect(machine, device, device)
        machine.output("tc", "qdisc", "add", "dev", device, "root", "netem", *words)
        return machine.output("tc", "qdisc", "show", "dev", device)
    except LabError:
        return ""
    finally:
        with suppress(LabError):
            machine.output("ip", "link", "delete", device)


def _redirect(machine: Machine, device: str, ifb: str) -> None:
    """Has all that arrives at the device pass the ifb's queue."""
    machine.output("tc", "qdisc", "add", "dev", device, "ingress")
    rule = "protocol all u32 match u32 0 0 action mirred egress redirect dev"
    machine.output("tc", "filter", "add", "dev", device, "ingress", *rule.split(), ifb)


class LinkEnd:
    """It takes over the interface, so it is for a container or a namespace."""

    def __init__(self, machine: Machine, device: str) -> None:
        self._machine, self.device = machine, device
        self._ifb = f"in-{device[-12:]}"

    @classmethod
    def towards(cls, machine: Machine, peer_address: str) -> LinkEnd:
        return cls(machine, json.loads(machine.output("ip", "-json", "route", "get", peer_address))[0]["dev"])

    def change(self, leaving: Conditions, arriving: Conditions) -> None:
        """Packets that are on their way stay on it."""
        self._limit_rate(leaving)
        if has_netem(self._machine):
            self._netem("10:", arriving.netem, arriving.seed)
        else:
            self._machine.output(
                "nft", "-f", "-", stdin=None, input=loss_rules(self.device, arriving.channel)
            )

    def replace(self, words: str) -> Conditions:
        """For both directions alike, in any words that netem knows, if it is there. Raises ValueError.

        Returns those of the conditions that are not netem's alone to judge.
        """
        if has_netem(self._machine):
            conditions, passed_on = divide_for_netem(words)
            # Under its old handle netem would keep whatever the new words leave out.
            is_taken = "netem 10:" in self._machine.run("tc", "qdisc", "show", "dev", self._ifb).stdout
            self._netem("20:" if is_taken else "10:", passed_on, conditions.seed)
            self._limit_rate(conditions)
        else:
            conditions = Conditions.parse(words)
            self.change(conditions, conditions)
        return conditions

    def _netem(self, handle: str, words: list[str], seed: int | None) -> None:
        machine = self._machine
        if machine.run("ip", "link", "show", self._ifb).returncode:
            machine.output("ip", "link", "add", self._ifb, "type", "ifb")
            machine.run("ip", "link", "set", self._ifb, "addrgenmode", "none")  # or IPv6 would speak there
            machine.output("ip", "link", "set", self._ifb, "up")
            _redirect(machine, self.device, self._ifb)
        seeding = ["seed", str(seed)] if seed is not None and takes_seed(machine) else []
        self._set_queue(self._ifb, "handle", handle, "netem", "limit", NETEM_LIMIT, *words, *seeding)

    def _limit_rate(self, conditions: Conditions) -> None:
        if conditions.tbf:
            self._set_queue(self.device, "tbf", *conditions.tbf)
        else:
            with suppress(LabError):  # there was no queue to remove
                self._machine.output("tc", "qdisc", "del", "dev", self.device, "root")

    def _set_queue(self, device: str, *words: str) -> None:
        self._machine.output("tc", "qdisc", "replace", "dev", device, "root", *words)


def loss_rules(device: str, channel: Channel) -> str:
    """One bit of the connection's mark is the model's state.

    Packets are dropped as they arrive, because a drop on the way out would tell the sender. Those that find
    neighbours have no connection, and are far enough apart to be lost independently, at the model's mean.
    """
    table = "lossy_" + re.sub(r"\W", "_", device)
    arrives = f'iifname "{device}"'
    if channel.is_independent:
        channel = Channel(0, 0, channel.loss, channel.loss)
    return f"""
        table arp {table}
        delete table arp {table}
        table arp {table} {{
            chain arriving {{
                type filter hook input priority filter
                {arrives} {_chance(channel.loss)} drop
            }}
        }}
        table inet {table}
        delete table inet {table}
        table inet {table} {{
            chain untracked {{
                {_chance(channel.loss)} drop
            }}
            chain good {{
                {_chance(channel.p)} ct mark set 1
                {_chance(channel.g)} drop
            }}
            chain bad {{
                {_chance(channel.q)} ct mark set 0
                {_chance(channel.b)} drop
            }}
            chain arriving {{
                type filter hook prerouting priority mangle
                {arrives} ct state untracked goto untracked
                {arrives} ct mark 1 goto bad
                {arrives} goto good
            }}
        }}
    """


def _chance(share: float) -> str:
    threshold = round(share * MILLION)
    return f"numgen random mod {MILLION} < {threshold}" if threshold < MILLION else ""
