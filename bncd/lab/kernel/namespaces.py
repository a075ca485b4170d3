"""Runs a scenario as real processes, each in a network namespace.

The kernel shapes the cables. It has no shared channel, so this process emulates the radios.
"""

from __future__ import annotations

from pathlib import Path
from random import Random

from bncd.lab.air import Air, Fading
from bncd.lab.kernel.conditions import Conditions
from bncd.lab.kernel.shaping import LinkEnd
from bncd.lab.kernel.taps import Tap
from bncd.lab.live.emulator import Emulator
from bncd.lab.machine import Fleet, Machine
from bncd.lab.scenario import Flags, Link, Scenario
from bncd.lab.wire import Wire

DEFAULT_SUBNETS = "10.243"
RADIO = "wlan0"


def link_address(subnets: str, number: int, *, is_near: bool) -> str:
    """Link n is `SUBNETS.n.0/29`. Docker keeps the first address of each link for itself."""
    return f"{subnets}.{number}.{2 if is_near else 3}"


def radio_address(subnets: str, place: int) -> str:
    """Of the host that has this place among all, from 0. The radios share `SUBNETS.0.0/24`."""
    return f"{subnets}.0.{place + 1}"


def cable(near: Machine, near_device: str, far: Machine, far_device: str) -> None:
    """It has no addresses but IPv6's own. `far` must be isolated."""
    near.sh(f"ip link add {near_device} up type veth peer name {far_device} netns {far.holder}")
    far.sh(f"ip link set {far_device} up")


class Namespaces(Fleet[Machine]):
    """Each host works in a folder of its own, where the key is `key`."""

    host_type = Machine

    def __init__(
        self,
        folder: Path | None = None,
        subnets: str = DEFAULT_SUBNETS,
        *,
        is_privileged: bool = False,
        emulates_cables: bool = False,
        seed: int = 1,
    ) -> None:
        """Unless this process may make namespaces, they lie in a user namespace.

        Emulated cables cost this process CPU, but need no netem, and follow the whole model and the seed.
        """
        super().__init__(folder)
        self.parent = self.enter_context(Machine("parent", self.folder))
        if not is_privileged:
            self.parent.isolate()
        self.emulator = self.enter_context(Emulator())
        self.air = Air(self.emulator.call_at)
        self.wires: dict[tuple[str, str], Wire] = {}  # each direction of the emulated links
        self._subnets, self._emulates_cables, self._seed = subnets, emulates_cables, seed
        self._radios: dict[str, Tap] = {}
        self._links = 0

    def lay(self, scenario: Scenario[Flags]) -> None:
        """Raises LabError, or ValueError for a model that the kernel cannot follow."""
        for name, flags in scenario.nodes.items():
            self.add_host(name, flags)
        for link in scenario.links:
            if link.model.is_radio or link.reversed().model.is_radio or self._emulates_cables:
                self._emulate(link)
            else:
                self.connect(link)
        if self.wires:
            self.enter_context(self.emulator.serving())

    def add_host(self, name: str, flags: Flags | None = None) -> Machine:
        folder = self.folder / "hosts" / name
        folder.mkdir(parents=True)
        (folder / "key").symlink_to(self.key)
        host = self.add(self.host_type(name, folder, {"key_file": "key", **(flags or {})}))
        host.isolate(self.parent)
        return host

    def connect(self, link: Link, near_device: str | None = None) -> None:
        """Both ends of the nth link are called `linkN`, unless the near one is named."""
        self._links += 1
        back, far_device = link.reversed(), f"link{self._links}"
        near_device = near_device or far_device
        cable(self.hosts[link.near], near_device, self.hosts[back.near], far_device)
        for way, device in (link, near_device), (back, far_device):
            host = self.hosts[way.near]
            own = link_address(self._subnets, self._links, is_near=way is link)
            host.sh(f"ip address add {own}/29 dev {device}")
            host.meet(way.far, link_address(self._subnets, self._links, is_near=way is not link))
            if not link.is_perfect:
                LinkEnd(host, device).change(self._conditions(way), self._conditions(way.reversed()))

    def _conditions(self, way: Link) -> Conditions:
        return Conditions.of(way.model, self._rng(way).getrandbits(32))

    def _rng(self, way: Link) -> Random:
        return Random(f"{self._seed}/{way.near}/{way.far}")

    def _emulate(self, link: Link) -> None:
        self._links += 1
        back = link.reversed()
        if link.model.is_radio != back.model.is_radio:
            raise ValueError("a link between hosts is Wi-Fi in both directions or in neither")
        if link.model.is_radio and link.far != back.near:
            raise ValueError("a host has one radio, so two hosts have one Wi-Fi link")
        near, far = self._tap(link, is_near=True), self._tap(back, is_near=False)
        fading = Fading(f"{self._seed}/{self._links}")
        for way, tap, other in (link, near, far), (back, far, near):
            station = self.air.station(way.near) if way.model.is_radio else None
            wire = self.wires[way.near, way.far] = Wire(way.model, self._rng(way), station, fading)
            tap.reach(other, wire)
            self.hosts[way.near].meet(way.far, other.address)

    def _tap(self, way: Link, *, is_near: bool) -> Tap:
        """The interface by which this direction leaves. All of a host's Wi-Fi links share one."""
        host = self.hosts[way.near]
        if not way.model.is_radio:
            address = link_address(self._subnets, self._links, is_near=is_near)
            return Tap(self.emulator, host, f"link{self._links}", f"{address}/29")
        if host.name not in self._radios:
            address = radio_address(self._subnets, list(self.hosts).index(host.name))
            station = self.air.station(host.name)
            self._radios[host.name] = Tap(self.emulator, host, RADIO, f"{address}/24", station)
        return self._radios[host.name]
