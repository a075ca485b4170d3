"""Someone without the key drops, damages, replays and invents packets. Nothing wrong may be delivered."""

import contextlib

from bncd.protocol import wire
from bncd.protocol.config import Route
from bncd.protocol.wire import group, packets, rules, sealed
from bncd.protocol.wire.frames import Reader
from tools.fuzz.network import ROUTES, Network, damage

STRANGER = Route(("2001:db8::1", 9, 0, 0))
PARSERS = [
    lambda packet: list(wire.split_frames(packet)),
    wire.Description.unpack,
    packets.Cookie.unpack,
    packets.Facts.unpack,
    packets.Knock.unpack,
    packets.Message.unpack,
    wire.Ack.unpack,
    wire.Backward.unpack,
    wire.Forward.unpack,
    wire.Open.unpack,
    wire.Probe.unpack,
    wire.Report.unpack,
    sealed.SealedAnswer.unpack,
    sealed.SealedProbe.unpack,
    lambda body: sealed.KeyGrant.read(Reader(body)),
    lambda body: sealed.Credential.read(Reader(body)),
    group.GroupKey.unpack,
    group.GroupReport.unpack,
    rules.Refusal.unpack,
    rules.unpack_rules,
    wire.unpack_estimate,
    wire.unpack_ranks,
    wire.unpack_hops,
]


def parsers(data):
    body = data.ConsumeBytes(data.remaining_bytes())
    for parse in PARSERS:
        with contextlib.suppress(wire.MalformedError):
            parse(body)


def outsider(data):
    recording = []

    def meddle(packet, sender):
        recording.append(packet)
        match data.PickValueInList(["pass", "pass", "pass", "drop", "damage", "replay", "invent"]):
            case "pass":
                return [(packet, sender)]
            case "drop":
                return []
            case "damage":
                extra = damage(data, packet)
            case "replay":
                extra = data.PickValueInList(recording)
            case "invent":
                extra = data.ConsumeBytes(data.ConsumeIntInRange(0, 60))
        return [(extra, data.PickValueInList([sender, STRANGER, *ROUTES])), (packet, sender)]

    network = Network(data)
    network.run(meddle)
    assert set(network.delivered) <= network.sent
    if network.link.feedback:  # on a one-way link, a recording that was meant for another node is new here
        assert len(set(network.delivered)) == len(network.delivered)


def run(data):
    data.PickValueInList([parsers, outsider, outsider, outsider])(data)
