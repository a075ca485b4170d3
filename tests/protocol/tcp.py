"""A stand-in for a TCP download, which fills a way's queue until it overflows."""

PACKET = 1500


class Reno:
    """It adds a packet to its window in each round trip, and cuts it when one is lost."""

    def __init__(self, network, way, round_trip):
        self.delivered = 0  # bytes
        self.running = True
        self._network, self._way, self._round_trip = network, way, round_trip
        self._window, self._threshold = 10.0, float("inf")
        self._sent = self._answered = self._recovered = 0
        self._send()

    def _send(self):
        while self.running and self._sent - self._answered < self._window:
            self._sent += 1
            self._way.wire.send(PACKET, self._network.now, lambda at, n=self._sent: self._arrive(at, n))
        self._network.at(self._network.now + 1, lambda answered=self._answered: self._time_out(answered))

    def _arrive(self, moment, number):
        self.delivered += PACKET
        self._network.at(moment + self._round_trip / 2, lambda: self._acknowledge(number))

    def _acknowledge(self, number):
        if number > self._answered + 1 and number > self._recovered:
            self._window = self._threshold = max(0.7 * self._window, 2)
            self._recovered = self._sent
        else:
            self._window += 1 if self._window < self._threshold else 1 / self._window
        self._answered = max(self._answered, number)
        self._send()

    def _time_out(self, answered):
        if self.running and answered == self._answered < self._sent:
            self._window, self._answered = 2, self._sent
            self._send()
