"""SRT and RIST, one sender and receiver on each hop, tuned with the link's rate and round trip known."""

from abc import abstractmethod
from dataclasses import dataclass
from urllib.parse import urlencode

from bncd.lab.live.carriers import Carrier
from bncd.lab.live.emulator import LOOPBACK, SOCKET_BUFFER_BYTES
from bncd.lab.live.traffic import DATAGRAM_BYTES

# Heavy loss must not pass for a dead connection.
IDLE_TIMEOUT_MS = 60_000


def url(scheme, port, listens=False, **options):
    address = f"{scheme}://{'@' if listens else ''}{LOOPBACK}:{port}"
    return f"{address}?{urlencode(options)}" if options else address


@dataclass
class HopByHop(Carrier):
    """A relay is a receiver that hands its datagrams to a sender, so each hop mends its own loss."""

    buffer_ms: int  # of each hop
    grace_seconds = 1.5

    def commands(self, place, bytes_per_second, folder):
        commands = []
        if not place.is_source:
            commands.append(self.receiver(place.listen, place.application, bytes_per_second))
        if place.next is not None:
            commands.append(self.sender(place.application, place.next, bytes_per_second))
        return commands

    @abstractmethod
    def receiver(self, link_port, datagram_port, rate): ...

    @abstractmethod
    def sender(self, datagram_port, link_port, rate): ...


class Srt(HopByHop):
    PROGRAM = ("srt-live-transmit", "-quiet", "-loglevel:fatal", f"-chunk:{DATAGRAM_BYTES}")

    def receiver(self, link_port, datagram_port, rate):
        return [*self.PROGRAM, self._link(link_port, "listener", rate), url("udp", datagram_port)]

    def sender(self, datagram_port, link_port, rate):
        datagrams = url("udp", datagram_port, rcvbuf=SOCKET_BUFFER_BYTES)
        return [*self.PROGRAM, datagrams, self._link(link_port, "caller", rate)]

    def _link(self, port, mode, rate):
        return url(
            "srt",
            port,
            mode=mode,
            latency=self.buffer_ms,
            maxbw=int(0.98 * rate),  # retransmissions may fill the link, but not its queue
            payloadsize=DATAGRAM_BYTES,
            peeridletimeo=IDLE_TIMEOUT_MS,
        )


class Rist(HopByHop):
    QUIET = ("-v", "-1", "-S", "0")  # no log, no statistics
    # How often a lost packet is asked for again: the round trip, with room for the link's queue.
    RETRY_MS = 30

    def receiver(self, link_port, datagram_port, rate):
        link = url("rist", link_port, listens=True, **self._tuning(rate))
        return ["ristreceiver", *self.QUIET, "-i", link, "-o", url("udp", datagram_port)]

    def sender(self, datagram_port, link_port, rate):
        link = url("rist", link_port, **self._tuning(rate))
        return ["ristsender", *self.QUIET, "-i", url("udp", datagram_port, listens=True), "-o", link]

    def _tuning(self, rate):
        return {
            "buffer": self.buffer_ms,
            "bandwidth": int(0.95 * rate * 8 / 1000),  # in kbit/s, before IP and UDP headers
            "rtt-min": self.RETRY_MS,
            "rtt-max": self.RETRY_MS,
            "reorder-buffer": 2,  # the links do not reorder
            "max-retries": 100,
            "session-timeout": IDLE_TIMEOUT_MS,
        }


PEERS = {"SRT": Srt, "RIST": Rist}
PROGRAMS = ("srt-live-transmit", "ristsender", "ristreceiver")
