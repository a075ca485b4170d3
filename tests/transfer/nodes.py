"""The two ends of a transfer on protocol nodes, in virtual time."""

from bncd.transfer.messages import encode
from bncd.transfer.receiver import Receiver
from bncd.transfer.streams import Streams
from tests.transfer.support import MemoryStorage, Parcels

TICK, TICKS_A_REVIEW = 0.01, 5


class Inbox:
    def __init__(self, network, host):
        self.storage, self.host = MemoryStorage(), host
        self.receiver = Receiver(self.storage)
        host.on_delivery = lambda each: self.receiver.receive(each.flow, each.message, network.now)

    def work(self, now):
        self.receiver.work(now)
        while self.receiver.reports:
            flow, report = self.receiver.reports.pop(0)
            self.host.reply(flow, encode(report))


class Send(Parcels):
    """One run of `bncd send` on a host, which it starts."""

    def __init__(self, network, host, inboxes, parcels, terms, **options):
        super().__init__(parcels, terms, network.now, list(inboxes), **options)
        host.start()
        self.network, self.host, self.inboxes, self.began = network, host, inboxes, network.now
        self.streams = Streams(self.sender, host.node, host.config)
        host.on_delivery = lambda each: self.streams.receive(each.flow, each.message, network.now)

    def run(self, seconds):
        """It stops early once every recipient has had everything."""
        network = self.network
        for tick in range(round(seconds / TICK)):
            if tick % TICKS_A_REVIEW == 0:
                self.review(network.now)
                if not self.sender.recipients:
                    break
                self.streams.send_queries(network.now)
            self.streams.send_pieces(self.read, network.now)
            self.host.poll()
            network.run(TICK)
            for inbox in self.inboxes.values():
                inbox.work(network.now)
        return self

    def seconds(self, name):
        return self.finished_at[name] - self.began
